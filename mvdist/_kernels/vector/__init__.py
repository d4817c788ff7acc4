"""The SIMD kernels. Each is built once for each instruction set, into a folder of that name.

Importing this package points its search path at the best folder, so no caller has to choose.
"""

import os
from pathlib import Path

from mvdist._kernels.cpu import supported

_NAMES = ("baseline", "avx2", "avx512")
_HERE = Path(__file__).parent

BUILT = [name for name in _NAMES if (_HERE / name).is_dir()]
USABLE = [name for name in supported() if name in BUILT]


def _select(cap: str) -> str:
    if cap not in _NAMES:
        raise ValueError(f"MVDIST_ISA is {cap!r}; it must be one of {', '.join(_NAMES)}")
    allowed = [name for name in USABLE if _NAMES.index(name) <= _NAMES.index(cap)]
    if not allowed:
        raise ImportError(f"mvdist was built for {BUILT} only, and none of them may run here; reinstall it")
    return allowed[-1]


IN_USE = _select(os.environ.get("MVDIST_ISA") or _NAMES[-1])
__path__ = [str(_HERE / IN_USE)]
