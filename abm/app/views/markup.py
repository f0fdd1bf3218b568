"""Numbers, tiles and tables as HTML. Every text that passes through is escaped."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

from abm.common.ops import Array
from abm.market.units import Units


@dataclass(frozen=True)
class Scale:
    """From model units to those on screen. At w = 1 nothing has a currency value."""

    units: Units

    @property
    def money_unit(self) -> str:
        return self.units.currency if self.units.has_currency else "model units"

    @property
    def price_unit(self) -> str:
        return f"{self.units.currency}/MWh" if self.units.has_currency else "model units"

    @property
    def reactive_price_unit(self) -> str:
        return f"{self.units.currency}/Mvarh" if self.units.has_currency else "model units"

    def money(self, amount: Array) -> Array:
        return self.units.money(amount) if self.units.has_currency else amount

    def price(self, price: Array) -> Array:
        return self.units.per_mwh(price) if self.units.has_currency else price

    def lmp(self, lmp: Array) -> Array:
        return lmp * self.units.reference_price if self.units.has_currency else lmp

    def kw(self, per_unit: Array) -> Array:
        return per_unit * self.units.base_kw


def number(value: float, digits: int = 4) -> str:
    """So many significant digits, but never fewer than the whole part has."""
    if not math.isfinite(value):
        return "\N{EN DASH}"
    if abs(value) < 5e-7:
        return "0"
    if abs(value) >= 1e12:
        return f"{value:.{digits - 1}e}"
    decimals = min(6, max(0, digits - 1 - math.floor(math.log10(abs(value)))))
    return f"{value:,.{decimals}f}"


def span(low: float, high: float) -> str:
    first, last = number(low), number(high)
    return first if first == last else f"{first} to {last}"


class Tile(NamedTuple):
    """A headline figure."""

    label: str
    value: str
    unit: str = ""
    detail: str = ""
    is_broken: bool = False

    def html(self) -> str:
        label, value, unit, detail = map(escape, self[:4])
        return (
            f'<div class="tile{" broken" * self.is_broken}" data-tile="{label}">'
            f"<span>{label}</span><div><b>{value}</b> <small>{unit}</small></div>"
            f'<p title="{detail}">{detail}</p></div>'
        )


def heading(title: str, unit: str = "") -> str:
    return f"<h3>{escape(title)} <small>{escape(unit)}</small></h3>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table whose first column names the rows."""
    head = "".join(f"<th>{escape(title)}</th>" for title in header)
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(c)}</td>' for c in cells)}</tr>"
        for name, *cells in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def entry(title: str, text: str, detail: str = "") -> str:
    """A short titled note, such as one message or one device."""
    more = f"<small>{escape(detail)}</small>" if detail else ""
    return f'<div class="entry"><b>{escape(title)}</b><span>{escape(text)}</span>{more}</div>'


def facts(rows: Iterable[tuple[str, str]]) -> str:
    """Terms, each with its text beside it."""
    pairs = (f"<dt>{escape(term)}</dt><dd>{escape(text)}</dd>" for term, text in rows)
    return f"<dl>{''.join(pairs)}</dl>"
