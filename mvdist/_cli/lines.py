"""From the bytes of an input file to lines of numbers, vectors and matrices."""

import codecs
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mvdist._arrays import Floats

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_TIGHT_COMMA = re.compile(r"[0-9],[0-9]")
_OTHER_SEPARATOR = re.compile(r"[0-9](?:\s+|\s*;\s*)[-+0-9]")
# A word processor's minus, the end-of-file mark of DOS, and the byte-order marks of joined files.
_CLEAN = str.maketrans({"\u2212": "-", "\x1a": None, "\ufeff": None})


class InputError(Exception):
    """What is wrong with the file, and on which line."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(line, message)
        self.line, self.message = line, message


@contextmanager
def blame(line: int, what: str) -> Iterator[None]:
    """Pin the library's complaint about a value on the line that gave it."""
    try:
        yield
    except ValueError as error:
        raise InputError(line, f"{what}: {error}") from error


def decode(data: bytes) -> str:
    """Numbers are ASCII, so a legacy code page can only spoil a comment."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    return data.decode(encoding, errors="replace")


class Lines:
    """A cursor over the lines that hold numbers. `number` is that of the line last read."""

    def __init__(self, data: bytes) -> None:
        lines = re.split(r"\r*\n|\r", decode(data).translate(_CLEAN))
        texts = (line.partition("#")[0].partition("!")[0].strip() for line in lines)
        numbered = ((number, text) for number, text in enumerate(texts, 1) if text.strip(",; \t"))
        self._unread = list(numbered)[::-1]
        self.number = 1
        self.last: list[float] = []

    def upcoming(self) -> int | None:
        """The number of the next line, if there is one."""
        return self._unread[-1][0] if self._unread else None

    def error(self, expected: str, found: str) -> InputError:
        return InputError(self.number, f"expected {expected}, found {found}")

    def read(self, what: str) -> list[float]:
        if not self._unread:
            raise self.error(what, "the end of the file")
        self.number, text = self._unread.pop()
        if _TIGHT_COMMA.search(text) and _OTHER_SEPARATOR.search(text):
            raise self.error(what, "a comma inside a number: write 0.5 for 0,5 and 1000 for 1,000")
        # Spreadsheets pad short rows with separators.
        self.last = [self._parse(word, what) for word in _SEPARATOR.split(text.rstrip(",; \t"))]
        return self.last

    def _parse(self, word: str, what: str) -> float:
        bare = word[1:-1] if len(word) > 2 and word[0] == word[-1] == '"' else word
        shown = repr(word[:30]) if word else "an empty field"
        if not _NUMBER.fullmatch(bare):
            raise self.error(what, f"{shown}, which is not a number")
        value = float(bare.lower().replace("d", "e"))
        if math.isinf(value):
            raise self.error(what, f"{shown}, which is too large")
        return value

    def check_count(self, what: str, *counts: int) -> None:
        if len(self.last) not in counts:
            wanted = " or ".join(map(str, sorted(set(counts))))
            raise self.error(f"{wanted} number{'s' * (wanted != '1')} for {what}", str(len(self.last)))

    def vector(self, what: str, size: int) -> list[float]:
        values = self.read(what)
        self.check_count(what, size)
        return values

    def matrix(self, what: str, size: int) -> tuple[int, Floats]:
        """The first line's number, and a symmetric matrix or, for the shorthand -d, its diagonal."""
        first, line = self.read(f"row 1 of {what}"), self.number
        if len(first) == 1 and first[0] < 0:
            return line, np.full(size, -first[0])
        self.check_count(f"row 1 of {what}", 1, size)
        # The first row settles the form, so that a stray number cannot pass for a full row.
        full = len(first) > 1
        matrix = np.zeros((size, size))
        matrix[0, : len(first)] = first
        for row in range(1, size):
            count = size if full else row + 1
            matrix[row, :count] = self.vector(f"row {row + 1} of {what}", count)
        # A triangle padded with zeros is still a triangle: the old programs read no further.
        return line, matrix if np.triu(matrix, 1).any() else matrix + np.tril(matrix, -1).T
