"""Which method solves which problem. Every threshold is here, with its reason."""

from mvdist._forms.slabs import Slabs
from mvdist._methods import lattice
from mvdist._methods.estimates import Estimates
from mvdist._options import Options

SLICE_WORK = 2e8  # nanoseconds, by rough_cost, in one slice of a batch


def rough_cost(faces: int | None, dim: int, options: Options) -> float:
    """Nanoseconds for one row, to within a factor of ten: enough to cut a batch into slices."""
    if faces is None:
        return 2e3 + 300 * dim
    return (100, 100, 200, 2e3)[faces] if faces <= 3 else 2e3 * faces * min(faces, dim)


def check_method(ellipsoid: bool, options: Options) -> None:
    pass


def integrate(form: Slabs, options: Options) -> Estimates:
    return lattice.integrate(form, options)
