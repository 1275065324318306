"""Columns of numbers as CSV, under names that a spreadsheet takes for text."""

import re
from collections.abc import Mapping

import numpy as np

#: A spreadsheet runs a cell that starts with one of these signs, or with its full-width form, as a
#: formula, and may skip blanks before it. The apostrophe is here so that no two names become one.
_FORMULA = re.compile(r"[\t\r\n']|\s*[-=+@－＝＋＠]")
#: It reads these as numbers, dates, times or truth values.
_VALUE = re.compile(r"\s*(\.?\d[-+\d\s.,:/%e]*|true|false)\s*", re.IGNORECASE)
#: What ends a cell or a row unless it stands in quotes, in one spreadsheet or another.
_SEPARATOR = re.compile(r'[",;\t\r\n]')


def _heading(name: str) -> str:
    if _FORMULA.match(name) or _VALUE.fullmatch(name):
        name = "'" + name
    return '"' + name.replace('"', '""') + '"' if _SEPARATOR.search(name) else name


def as_csv(columns: Mapping[str, np.ndarray]) -> bytes:
    """The content of the file, with every digit of the numbers."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    lines = [map(_heading, columns), *(map(str, row) for row in rows)]
    text = "".join(",".join(line) + "\n" for line in lines)
    # Excel reads UTF-8 only after a byte order mark. Other readers trip on one, so ASCII has none.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
