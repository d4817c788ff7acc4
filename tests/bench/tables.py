"""Timing a call, and printing the results as Markdown."""

import math
import statistics
import time
from typing import Any, NamedTuple

import numpy as np

PATIENCE = 0.2  # seconds spent on repeating one call
WARM_UP = 0.5  # a first call shorter than this only loads code and fills caches, and is not counted

faults = []  # the rows where mvdist was wrong


class Timing(NamedTuple):
    seconds: float
    value: Any  # None if the call was stopped before it ended


class Row(NamedTuple):
    label: str
    truth: Any
    allowed: Any  # the absolute error within which an answer is right
    ours: Timing
    peers: dict  # by name; None for one that is not installed or refused the problem


def timed(call):
    """The median time of a call, and its last value."""

    def once():
        start = time.perf_counter()
        value = call()
        return Timing(time.perf_counter() - start, value)

    last = once()
    spent = [last.seconds] if last.seconds > WARM_UP else []
    total = sum(spent)
    while total < PATIENCE:
        last = once()
        spent.append(last.seconds)
        total += last.seconds
    return Timing(statistics.median(spent), last.value)


def duration(seconds):
    scale, unit = next(
        (pair for pair in [(1, "s"), (1e-3, "ms")] if seconds >= 0.9995 * pair[0]), (1e-6, "µs")
    )
    return f"{seconds / scale:.3g} {unit}"


def times(ratio):
    return f"{float(f'{ratio:.2g}'):,.0f}×" if ratio >= 10 else f"{ratio:.2f}×"


def is_right(value, truth, allowed):
    return bool(np.all(np.abs(np.subtract(value, truth)) <= allowed))


def checked(label, text, right):
    """A cell of mvdist's own."""
    if not right:
        faults.append(label)
    return text if right else f"{text} (WRONG)"


def table(header, rows):
    for cells in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def race(rows, **columns):
    """Each row's ratio is to the fastest peer that was right. `columns` are further cells, by heading."""
    rows = list(rows)
    names = list(dict.fromkeys(name for row in rows for name, timing in row.peers.items() if timing))
    lines, ratios = [], []
    for k, row in enumerate(rows):
        right = is_right(row.ours.value, row.truth, row.allowed)
        cells, pace = [row.label, checked(row.label, duration(row.ours.seconds), right)], math.inf
        cells += [column[k] for column in columns.values()]
        for name in names:
            timing = row.peers.get(name)
            if timing is None:
                cells.append("")
            elif timing.value is None or is_right(timing.value, row.truth, row.allowed):
                cells.append(("over " if timing.value is None else "") + duration(timing.seconds))
                pace = min(pace, timing.seconds)
            else:
                cells.append(f"{duration(timing.seconds)} (off by {_miss(timing.value, row.truth)})")
        if right and pace < math.inf:
            ratios.append(pace / row.ours.seconds)
        lines.append([*cells, times(ratios[-1]) if right and pace < math.inf else ""])
    table(["Problem", "mvdist", *columns, *names, "Ratio"], lines)
    if ratios:
        mean = times(statistics.geometric_mean(ratios))
        print(f"\nGeometric mean over the {len(ratios)} rows where a peer was right: {mean}.")


def _miss(value, truth):
    return f"{np.max(np.abs(np.subtract(value, truth))):.0e}"
