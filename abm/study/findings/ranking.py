"""An order by gain that never hides a broken limit or an unfinished training."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from abm.common.errors import listing
from abm.study.findings.limits import Grade, Standing
from abm.study.findings.parts import joined, paragraph

_MOST_NAMED = 6


class Candidate(NamedTuple):
    name: str
    gain: float
    standing: Standing
    converged: bool | None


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
    lines = [text + (f". It {first.standing.words}." if first.standing.is_broken else ".")]
    above = sorted((one for one in rest if one.gain > first.gain), key=lambda one: -one.gain)
    for grade in Grade:
        if own := [one for one in above if one.standing.grade == grade]:
            lines.append(_gain_more(own, amount))
    if unsettled := [one.name for one in candidates if one.converged is False]:
        lines.append(f"Training did NOT converge for {listing(unsettled)}, so these may change.")
    return paragraph(*lines)


def _gain_more(alike: Sequence[Candidate], amount: Callable[[float], str]) -> str:
    """Of some with one grade, the highest gain first."""
    first, names = alike[0], [one.name for one in alike[:_MOST_NAMED]]
    risk = ", within the accepted risk" * (first.standing.grade == Grade.WITHIN_RISK)
    if len(alike) == 1:
        return f"{first.name} gains more, {amount(first.gain)}, but {first.standing.words}{risk}."
    names += [f"{len(alike) - len(names)} more"] * (len(alike) > len(names))
    fault = f"breaks a limit{risk}" if first.standing.is_broken else first.standing.words
    return f"{joined(names)} gain more, up to {amount(first.gain)}, but each {fault}."


def listed(candidates: Sequence[Candidate], amount: Callable[[float], str]) -> str:
    """All by gain alone, and then what must be said wherever they are ranked."""
    by_gain = sorted(candidates, key=lambda one: -one.gain)
    lines = [", ".join(f"{one.name} {amount(one.gain)}" for one in by_gain) + "."]
    if broken := [one.name for one in by_gain if one.standing.is_broken]:
        lines.append(f"Limits break under {joined(broken)}.")
    if unsettled := [one.name for one in by_gain if one.converged is False]:
        lines.append(f"Training did NOT converge under {joined(unsettled)}.")
    return paragraph(*lines)
