"""Labelled tables as plain text, which is how the results of `mvdist.inference` print."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_DIGITS = 4  # of the largest number in a column, at the least
_EDGE_ROWS = 5  # shown at each end of a table that is too long


def table(
    names: Sequence[object],
    columns: Mapping[str, Any],
    formats: Mapping[str, str] | None = None,
    most_rows: int | None = 60,
) -> str:
    """A line of headings, and then a line for each name.

    Each column is a sequence as long as `names`. A number is written by its column's entry in `formats`, or
    else by `shared_format`. Text stands as it is, and None leaves a blank. A table of more than `most_rows`
    shows only its ends.
    """
    count = len(names)
    is_cut = most_rows is not None and count > most_rows
    rows = [*range(_EDGE_ROWS), *range(count - _EDGE_ROWS, count)] if is_cut else range(count)
    lines = [[""], *([str(names[row])] for row in rows)]
    errors = [columns["std_error"][row] for row in rows] if "std_error" in columns else []
    least_error = min((error for error in errors if error and error < np.inf), default=np.inf)
    for heading, column in columns.items():
        entries = [column[row] for row in rows]
        spec = (formats or {}).get(heading) or shared_format(entries, least_error)
        for line, entry in zip(lines, [heading, *entries], strict=True):
            line.append("" if entry is None else entry if isinstance(entry, str) else format(entry, spec))
    if is_cut:
        lines.insert(1 + _EDGE_ROWS, ["..."] * len(lines[0]))
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    text = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in lines
    ]
    return "\n".join([*text, f"[{count:,} rows]"] if is_cut else text)


def shared_format(entries: Sequence[Any], least_error: float) -> str:
    """Decimals that line up, unless the sizes are far apart. They would give `least_error` two digits."""
    sizes = np.abs([entry for entry in entries if entry is not None and not isinstance(entry, str)])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not len(sizes):
        return ".0f"
    largest, typical = np.floor(np.log10([sizes.max(), np.median(sizes)])).astype(int)
    decimals = max(_DIGITS - 1 - largest, _DIGITS - 2 - typical, 0)
    needed = 1 - np.floor(np.log10(least_error))
    if not -4 < largest < 7 or largest - typical > 2 or needed > decimals + 2:
        return f"#.{_DIGITS}g"
    return f".{int(max(decimals, needed))}f"
