"""The text of a labelled table."""

import numpy as np

from mvdist.inference._tables import table


def test_columns_line_up():
    columns = {"estimate": [-12.3456, 0.5], "p": [0.25, 1e-9], "note": ["fixed", None]}
    assert table(["age", "smoking"], columns, {"p": ".3g"}).splitlines() == [
        "         estimate      p   note",
        "age        -12.35   0.25  fixed",
        "smoking      0.50  1e-09",
    ]


def test_numbers_of_very_different_sizes_keep_their_digits():
    assert table("abc", {"x": [2e4, 1.234e-3, 5e-4]}).split()[2::2] == ["2.000e+04", "0.001234", "0.0005000"]


def test_a_long_table_shows_its_ends():
    lines = table(range(2500), {"x": np.arange(2500.0)}).splitlines()
    assert [line.split()[0] for line in lines[5:8]] == ["4", "...", "2495"]
    assert lines[-1] == "[2,500 rows]"


def test_every_estimate_has_the_digits_that_its_error_warrants():
    columns = {"estimate": [-169.2, 0.004378, -19.0], "std_error": [31.1, 0.000569, 5.1]}
    assert table("abc", columns).splitlines()[2].split() == ["b", "0.004378", "0.0005690"]
    columns = {"estimate": [0.2601, -20.16], "std_error": [0.045, 5.0]}
    assert table("ab", columns).splitlines()[1].split() == ["a", "0.260", "0.045"]
