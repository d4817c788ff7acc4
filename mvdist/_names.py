"""When two sets of labels name the same coordinates, and which coordinates a caller has chosen.

`_labels` reads the labels from the caller's objects. Every comparison of labels is made here.
"""

import reprlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, KeysView
from typing import Any

import numpy as np

Labels = tuple[Hashable, ...]

# What stands in for names that nobody gave, with the first number: in polars, and in a named tuple.
_NUMBERINGS = (("column_", 0), ("column_", 1), ("_", 0))
_SHOWN = reprlib.Repr()
_SHOWN.maxlist = 12


def shown(labels: Iterable[Hashable]) -> str:
    return _SHOWN.repr(list(labels))


def are_names(labels: Labels | None) -> bool:
    """Whether somebody chose these labels. A default index of 0, 1, ... only counts the entries."""
    if labels is None or all(isinstance(label, int) and label == i for i, label in enumerate(labels)):
        return False
    return not any(
        all(isinstance(label, str) and label == f"{prefix}{i}" for i, label in enumerate(labels, start))
        for prefix, start in _NUMBERINGS
    )


def preferred(first: Labels | None, second: Labels | None) -> Labels | None:
    """The labels to keep of two that run along one axis. A default index gives way to names."""
    if first is None or (second and len(second) == len(first) and not are_names(first) and are_names(second)):
        return second
    return first


def spelling(label: Hashable) -> Hashable:
    """A label without its letter case and surrounding spaces.

    An integer becomes text, because a table read from a file has 2001 down its side and "2001" along its top.
    """
    if isinstance(label, str | int | np.integer):
        return str(label).strip().casefold()
    return tuple(map(spelling, label)) if isinstance(label, tuple) else label


def _places(labels: Iterable[Hashable]) -> dict[Hashable, list[int]]:
    places = defaultdict(list)
    for place, label in enumerate(labels):
        places[label].append(place)
    return dict(places)


def _places_by_spelling(owner: str, labels: Labels) -> dict[Hashable, list[int]]:
    places = _places(map(spelling, labels))
    for group in places.values():
        if len(group) > 1 and len(alike := dict.fromkeys(labels[place] for place in group)) > 1:
            raise ValueError(
                f"the labels {shown(alike)} of {owner} differ only in letter case or spaces, so other "
                "spellings cannot be matched to them; spell the labels exactly alike, or rename one"
            )
    return places


def permutation(name: str, found: Labels | None, owner: str, wanted: Labels | None) -> list[int] | None:
    """Where each wanted label stands among those found, or None if they go by position."""
    if found is None or wanted is None or found == wanted:
        return None
    here, there = _places(found), _places(wanted)
    both_named = are_names(found) and are_names(wanted)
    if here.keys() != there.keys():
        if not both_named:
            return None
        here, there = _places_by_spelling(name, found), _places_by_spelling(owner, wanted)
    shared = here.keys() & there.keys()
    if shared and len(found) == len(wanted) and all(here[label] == there[label] for label in shared):
        return None
    if len(shared) == len(found) == len(wanted):
        return [here[label][0] for label in there]
    faults = {
        "missing": [wanted[places[0]] for label, places in there.items() if label not in here],
        "unknown": [found[places[0]] for label, places in here.items() if label not in there],
        "repeated": [
            wanted[places[0]]
            for label, places in there.items()
            if len(places) > 1 or len(here.get(label, ())) > 1
        ],
    }
    detail = "; ".join(f"{fault}: {shown(labels)}" for fault, labels in faults.items() if labels)
    raise ValueError(
        f"the labels of {name}, {shown(found)}, do not match those of {owner}, {shown(wanted)} "
        f"({detail if shared else 'none in common'}); relabel it, or pass a plain array to go by position"
    )


def common_index(indexes: dict[str, Any], strict: bool = True) -> Any:
    """The index of some named arguments whose rows go together, or None if none of them has one.

    Each is pandas' index or a tuple. Rows are paired by position, so indexes that differ mean that the wrong
    rows would meet. Unless `strict`, a default index goes by position with any that is not a shuffle of it.
    Different lengths are left to the checks of the shapes.
    """
    owner, kept = "", None
    for name, index in indexes.items():
        if index is None or index is kept:
            continue
        if kept is None or len(index) > len(kept):
            owner, kept = name, index
        elif len(index) == len(kept) and not (hasattr(index, "equals") and index.equals(kept)):
            here, there = index_labels(index), index_labels(kept)
            if here != there and (
                strict or (are_names(here) and are_names(there)) or set(here) == set(there)
            ):
                raise ValueError(
                    f"the index of {name} differs from that of {owner}, so their rows may not belong "
                    "together. Align them with reindex, or pass a plain array to go by position"
                )
            if not are_names(there):
                owner, kept = name, index
    return kept


def index_labels(index: Any) -> Labels:
    """NaN becomes None, which is equal to itself."""
    labels = index if type(index) is tuple else index.tolist()
    return tuple(None if isinstance(label, float) and label != label else label for label in labels)


def positions(name: str, chosen: Any, labels: Labels | None, by_label: bool = False) -> Any:
    """`chosen` with each label turned into its place.

    Integers are labels if `by_label`, or if they come as a pandas index or a dict's keys. A bare integer is a
    place or a label, whichever it can be, and raises if it can be both and they differ.
    """
    if labels is None:
        return list(chosen) if isinstance(chosen, KeysView) else chosen
    if getattr(chosen, "ndim", None) == 0 or hasattr(chosen, "xindexes"):  # xarray's items are arrays
        by_label = by_label or bool(getattr(chosen, "xindexes", None) and chosen.name in chosen.xindexes)
        chosen = np.asarray(chosen).tolist()
    many = (
        np.iterable(chosen)
        and not isinstance(chosen, str)
        and not (type(chosen) is tuple and chosen in labels)
    )
    items, places = list(chosen) if many else [chosen], _places(labels)
    by_label = by_label or hasattr(chosen, "get_loc") or isinstance(chosen, KeysView)
    # Where no label is an integer, an integer can only be a place.
    integer_labels = any(isinstance(label, int | np.integer) for label in labels)
    integers = [item for item in items if isinstance(item, int | np.integer)]
    integers_are_labels = integer_labels and (by_label or _are_labels(name, integers, labels, places))

    def place(item: Any) -> Any:
        if isinstance(item, bool | np.bool_) or not isinstance(item, Hashable):
            return item
        if isinstance(item, int | np.integer) and not integers_are_labels:
            return item
        matches = places.get(item) or _places_by_spelling("the coordinates", labels).get(spelling(item)) or []
        if len(matches) != 1:
            raise ValueError(f"{name} must each name one of {shown(labels)}; found {item!r}")
        return matches[0]

    return [place(item) for item in items] if many else place(chosen)


def _are_labels(name: str, integers: list[Any], labels: Labels, places: dict[Hashable, list[int]]) -> bool:
    """Whether bare integers are labels, which they are if one of them cannot be a place."""
    dim = len(labels)
    for integer in map(int, integers):
        if integer in places and -dim <= integer < dim and places[integer] != [integer % dim]:
            raise ValueError(
                f"{name} holds {integer}, which is both a label and the position of the label "
                f"{labels[integer]!r}. Give labels as an index, or as a dict's keys: "
                f"pandas.Index([{integer}]) for the label {integer}, or "
                f"pandas.Index([{labels[integer]!r}]) for position {integer}"
            )
    return any(integer in places and not -dim <= integer < dim for integer in integers)
