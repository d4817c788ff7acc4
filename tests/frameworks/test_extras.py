import subprocess
import sys

import pytest


def python(code):
    return subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jax", "torch"])
def test_the_import_names_the_missing_extra(name):
    message = python(f"import sys; sys.modules[{name!r}] = None; import mvdist.{name}").stderr
    assert f'install the extra "{name}"' in message.splitlines()[-1]


def test_mvdist_and_the_shared_core_import_neither():
    loaded = set(python("import sys, mvdist._frameworks.host; print(*sys.modules)").stdout.split())
    assert "mvdist" in loaded
    assert not loaded & {"jax", "torch"}
