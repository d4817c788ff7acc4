"""The package as a whole: its names, its imports and its builds."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mvdist
from mvdist._kernels.isa import IN_USE, USABLE

PACKAGE, TESTS = Path(mvdist.__file__).parent, Path(__file__).parents[1]
SOURCE = TESTS.parent / "mvdist"
PUBLIC = {
    "mvdist": "AccuracyWarning Box Ellipsoid Gradient Likelihood Moments Observations Polygon Polytope "
    "Result Truncated genchi2 mvnormal mvt ncf_sphere ncx2_sphere show_config tolerance",
    "mvdist.compat": "as_scipy multivariate_normal multivariate_t mvndst mvnun mvnun_weighted",
    "mvdist.covariance": "LowRank Parametric Precision Vecchia",
    "mvdist.inference": "Fit excursion fit polychoric sequential_bounds simultaneous",
    "mvdist.jax": "log_prob_box log_prob_ellipsoid log_prob_polytope logcdf loglik",
    "mvdist.torch": "log_prob_box log_prob_ellipsoid log_prob_polytope logcdf loglik",
    "mvdist.plot": "intervals region tolerance_region",
    "mvdist.special": "bvn_cdf bvt_cdf log_bvn_cdf tvn_cdf",
    "mvdist.tolerance": "confidence confidence_bounds content factor one_sided_factor region sample_size",
}


def python(code, *, safe=True, cwd=None, **environment):
    command = [sys.executable, *["-P"] * safe, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=os.environ | environment)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names(name):
    if name in ("mvdist.jax", "mvdist.torch"):
        pytest.importorskip(name.removeprefix("mvdist."))
    assert sorted(set(importlib.import_module(name).__all__) - {"__version__"}) == PUBLIC[name].split()


def test_public_modules():
    found = {
        module.name for module in pkgutil.iter_modules([str(PACKAGE)]) if not module.name.startswith("_")
    }
    assert {f"mvdist.{name}" for name in found} == set(PUBLIC) - {"mvdist"}


def test_import_is_light():
    loaded = set(python("import sys, mvdist; print(*sys.modules)").stdout.split())
    assert "mvdist.tolerance" in loaded
    assert not loaded & {"scipy.stats", "matplotlib", "pandas", "tqdm", "dask"}
    assert not loaded & {"mvdist.compat", "mvdist.inference", "mvdist.plot", "mvdist.special"}


@pytest.mark.slow
def test_submodules_load_on_first_use():
    code = """import mvdist
print({"compat", "plot", "special", "mvnormal"} <= set(dir(mvdist)), hasattr(mvdist, "plots"))
print(mvdist.special.bvn_cdf(0, 0, 0).round(9), mvdist.plot.region.__name__, mvdist.compat.mvnun.__name__)"""
    assert python(code).stdout.split() == ["True", "False", "0.25", "region", "mvnun"]


def test_every_compiled_module_ships_a_stub():
    assert (PACKAGE / "py.typed").exists()
    compiled = list(SOURCE.rglob("*.pyx"))
    assert compiled
    for source in compiled:
        assert (PACKAGE / source.relative_to(SOURCE).with_suffix(".pyi")).exists(), source


def test_an_unbuilt_checkout_says_what_to_do(tmp_path):
    shutil.copytree(
        SOURCE, tmp_path / "mvdist", ignore=shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    )
    message = python("import mvdist", safe=False, cwd=tmp_path).stderr
    assert "which is not built" in message
    assert "python -P" in message


@pytest.mark.slow
@pytest.mark.parametrize("isa", USABLE)
def test_the_cap_selects_a_build(isa):
    code = "import mvdist; mvdist.show_config(); print(mvdist._kernels.lattice.integrand.__file__)"
    *config, path = python(code, MVDIST_ISA=isa).stdout.splitlines()
    assert f"instruction set in use: {isa}" in config
    assert Path(path).parent.name == isa


def test_an_unknown_cap_is_refused():
    assert "must be one of baseline, avx2, avx512" in python("import mvdist", MVDIST_ISA="sse9").stderr


@pytest.mark.parametrize("isa", [name for name in USABLE if name != IN_USE])
@pytest.mark.slow
def test_the_other_builds(isa):
    arguments = ["-q", "-m", "builds", "-p", "no:cacheprovider", str(TESTS)]
    run = python(f"import pytest; raise SystemExit(pytest.main({arguments}))", MVDIST_ISA=isa)
    assert run.returncode == 0, run.stdout[-5000:]
