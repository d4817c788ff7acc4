"""The compiled loops. They trust their arguments: all checks happen before, in Python."""

from importlib.util import find_spec
from pathlib import Path

if find_spec(f"{__name__}.cpu") is None:
    raise ImportError(
        f"mvdist was imported from the source folder {Path(__file__).parents[1]}, which is not built. "
        "To use the installed package, start Python in another folder or as `python -P`. "
        "To build this one in place, run `pip install -e .` in the checkout."
    )
