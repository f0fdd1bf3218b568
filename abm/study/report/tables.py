"""The tables of the findings, for the page and for a spreadsheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from abm.formats.export import to_csv
from abm.study.findings.parts import Table

_MOST_ROWS = 100
_NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[+-]?\d+)?"

# Cells of two numbers, and what is added to the heading of each.
_PAIRS = {
    rf"({_NUMBER}) ± ({_NUMBER})": ("", " ±"),
    rf"({_NUMBER})-({_NUMBER})": (", lowest", ", highest"),
    rf"({_NUMBER}) \(({_NUMBER})\)": ("", ", count"),
}


class Shown(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left_out: int
    is_text: list[bool]
    """By column: whether it is set flush left."""
    file: str
    csv: bytes


def prepare(tables: Sequence[Table]) -> list[Shown]:
    shown, seen = [], Counter[str]()
    for table in tables:
        title, header, rows = table.title, table.header, table.rows
        stem = "-".join(re.findall(r"[a-z0-9]+", re.split(r"[,(]| over ", title.lower())[0])[:6])
        seen[stem] += 1
        file = f"{stem or 'table'}{f'-{seen[stem]}' * (seen[stem] > 1)}.csv"
        columns = [[str(row[index]) for row in rows] for index in range(len(header))]
        is_text = [i == 0 or _is_text(column) for i, column in enumerate(columns)]
        kept = rows[: 0 if table.is_left_to_file else _MOST_ROWS]
        csv = _as_csv(header, columns, is_text)
        shown.append(Shown(title, header, kept, len(rows) - len(kept), is_text, file, csv))
    return shown


def _is_text(column: list[str]) -> bool:
    return not any(
        re.fullmatch(pattern, cell) for cell in column for pattern in (rf"{_NUMBER}%?", *_PAIRS)
    )


def _as_csv(header: Sequence[str], columns: list[list[str]], is_text: list[bool]) -> bytes:
    """Numbers lose their separators, and a column of pairs becomes two."""
    parts: list[pd.Series] = []
    for title, column, as_is in zip(header, columns, is_text, strict=True):
        pair = next((p for p in _PAIRS if not as_is and _are_pairs(p, column)), None)
        if pair is None:
            parts.append(pd.Series(column if as_is else map(_value, column), None, object, title))
            continue
        found = [re.fullmatch(pair, cell) for cell in column]
        halves = [m.groups() if m else (cell, "-") for m, cell in zip(found, column, strict=True)]
        for half, ending in zip(zip(*halves, strict=True), _PAIRS[pair], strict=True):
            parts.append(pd.Series(map(_value, half), None, object, title + ending))
    return to_csv(pd.concat(parts, axis=1))


def _are_pairs(pattern: str, column: list[str]) -> bool:
    # A mean may lack its interval. A range among single numbers is no column of ranges.
    matches = [bool(re.fullmatch(pattern, cell)) for cell in column if cell != "-"]
    return any(matches) and (all(matches) or "±" in pattern)


def _value(cell: str) -> object:
    if not re.fullmatch(_NUMBER, cell):
        return None if cell == "-" else cell
    digits = cell.replace(",", "")
    return int(digits) if digits.lstrip("-").isdigit() else float(digits)
