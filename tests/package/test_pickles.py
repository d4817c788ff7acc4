"""Pickles of the public objects, those written by earlier releases included.

A release adds its own file to pickles/ with `python tests/package/test_pickles.py`. None is ever rewritten.
"""

import copy
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import mvdist
from mvdist import Box, Ellipsoid, Gradient, Polytope, Result, genchi2, mvnormal, mvt, ncf_sphere, ncx2_sphere

FOLDER = Path(__file__).with_name("pickles")
COV = [[2, 0.5], [0.5, 1]]
# Each object, and the attributes that must come back
OBJECTS = {
    "mvnormal": (mvnormal([1, 2], COV, False, 7), "mean cov allow_singular"),
    "batch": (mvnormal(cov=[COV, np.ones((2, 2))]), "mean cov"),
    "mvt": (mvt([1, 2], COV, 3.5, seed=8, noncentrality=[0, 1]), "loc shape df noncentrality"),
    "ncx2_sphere": (ncx2_sphere(3, [1, 2]), "df nc"),
    "ncf_sphere": (ncf_sphere(3, 7.5, 2), "dfn dfd nc"),
    "genchi2": (
        genchi2([2, -1], [1, 2.5], [0, 3], normal_sd=0.5, dfd=9, loc=1),
        "weights df nc normal_sd dfd loc",
    ),
    "Box": (Box(-1, [1, np.inf]), "lower upper"),
    "Polytope": (Polytope([[1, 1], [0, 2]], [1, 2], lower=-3), "A b lower"),
    "Ellipsoid": (Ellipsoid(COV, [1, 0], [1, 4]), "matrix center level"),
    "from_axes": (Ellipsoid.from_axes([1, 1e-9], [1, 0], [[0.6, -0.8], [0.8, 0.6]]), "center volume"),
    "Result": (
        Result(0.5, -0.7, 1e-6, 2e-6, 3e-7, "lattice", 2048, True),
        "value log_value error rel_error std_error method n_evals converged",
    ),
    "Gradient": (
        Gradient(-1.0, np.ones(2), np.eye(2), np.zeros(2), -np.ones(2)),
        "log_value mean cov lower upper",
    ),
}


def dump():
    return pickle.dumps({name: item for name, (item, _) in OBJECTS.items()}, protocol=4)


@pytest.mark.parametrize("source", ["now", "copy", *sorted(path.name for path in FOLDER.glob("*.pickle"))])
def test_everything_comes_back(source):
    loaded = pickle.loads(dump() if source in ("now", "copy") else (FOLDER / source).read_bytes())
    for name, item in (copy.deepcopy(loaded) if source == "copy" else loaded).items():
        original, attributes = OBJECTS[name]
        assert type(item) is type(original)
        for attribute in attributes.split():
            np.testing.assert_array_equal(getattr(item, attribute), getattr(original, attribute))
    np.testing.assert_array_equal(loaded["mvnormal"].rvs(3), mvnormal([1, 2], COV).rvs(3, rng=7))
    assert loaded["mvt"].integrate(loaded["Box"]).value == OBJECTS["mvt"][0].prob_box(-1, [1, np.inf])


def test_this_release_has_its_file():
    assert (FOLDER / f"{mvdist.__version__}.pickle").exists()


def test_pickles_name_nothing_private():
    OBJECTS["mvnormal"][0].cdf([0, 0])  # fills its caches
    names = [argument for _, argument, _ in pickletools.genops(dump()) if isinstance(argument, str)]
    assert {name for name in names if name.startswith("mvdist")} == {"mvdist"}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"{mvdist.__version__}.pickle").open("xb") as file:
        file.write(dump())
