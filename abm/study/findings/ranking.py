"""An order by gain that never hides a broken limit or an unfinished training."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from abm.common.errors import listing
from abm.study.findings.limits import Grade, Standing

_MOST_NAMED = 3


class Candidate(NamedTuple):
    name: str
    gain: float
    standing: Standing
    converged: bool | None

    @property
    def caveat(self) -> str:
        """What must be said wherever it is ranked."""
        words = [self.standing.words] * self.standing.is_broken
        return "; ".join(words + ["training did NOT converge"] * (self.converged is False))


def in_order(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Those that hold first, then those within the accepted risk; and by gain among equals."""
    return sorted(candidates, key=lambda one: (one.standing.grade, -one.gain))


def best(candidates: Sequence[Candidate], amount: Callable[[float], str], against: str) -> str:
    """The first `in_order`, and any that gain more at the price of a limit."""
    first, *rest = in_order(candidates)
    gain = f"{amount(first.gain)} over {against}"
    if not rest:
        text = f"{first.name} gains {gain}"
    elif not any(one.standing.is_broken for one in candidates):
        text = f"{first.name} gains most: {gain}"
    elif not first.standing.is_broken:
        text = f"Of those that hold every limit, {first.name} gains most: {gain}"
    elif rest[-1].standing.grade > first.standing.grade:
        text = f"None holds every limit. Within the accepted risk, {first.name} gains most: {gain}"
    else:
        text = f"None holds every limit. {first.name} gains most: {gain}"
    text += f". It {first.standing.words}." if first.standing.is_broken else "."
    above = [one for one in rest if one.gain > first.gain]
    for one in sorted(above, key=lambda one: -one.gain)[:_MOST_NAMED]:
        risk = ", within the accepted risk" * (one.standing.grade == Grade.WITHIN_RISK)
        text += f" {one.name} gains more, {amount(one.gain)}, but {one.standing.words}{risk}."
    if unsettled := [one.name for one in candidates if one.converged is False]:
        text += f" Training did NOT converge for {listing(unsettled)}, so these may change."
    return text


def listed(candidates: Sequence[Candidate], amount: Callable[[float], str]) -> str:
    """All by gain alone, each with its caveat."""
    by_gain = sorted(candidates, key=lambda one: -one.gain)
    return ", ".join(
        f"{one.name} {amount(one.gain)}{f' [{one.caveat}]' * bool(one.caveat)}" for one in by_gain
    )
