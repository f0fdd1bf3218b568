"""How a DSO finds its scarcity prices from the violations that it meters, with no solver."""

from collections.abc import Mapping

from abm.market.scarcity import UNSOLVED_RISK, Penalty, Scarcity

REVIEW_DAYS = 7
LOWEST_PRICE, HIGHEST_PRICE = 0.1, 100.0
"""In reference prices. The highest is about the value of lost load."""

_AIM = 0.4  # Of the accepted risk, for each kind of limit.
_FASTEST_RISE = 1.5
_FULL_ALARM = 8.0  # So many times the aim above it, a price rises fastest. Clean weeks count as -1.
_IMPROVING = 0.8


def reviewed(
    scarcity: Scarcity,
    shares: Mapping[str, float],
    earlier: Mapping[str, float],
    risk: float,
    band: tuple[float, float],
) -> Scarcity:
    """The prices for the next week: dual ascent on the logarithm of each.

    A price does not rise while its violations fall quickly, since prosumers take weeks to respond.
    One that can rise no more still starts further from its limit.

    Args:
        shares: By kind of limit, the share of last week's steps that broke it.
        earlier: The same of the week before.
    """
    for kind, share in shares.items():
        rarity = UNSOLVED_RISK if kind == "collapse" else 1
        aim = risk * _AIM * rarity
        alarm = min(share / aim - 1, _FULL_ALARM) if aim else _FULL_ALARM * (share > 0)
        if alarm < 0:  # A clean week says less of what is rarer.
            alarm *= rarity
        if alarm > 0 and share < _IMPROVING * earlier[kind]:
            continue
        if price := getattr(scarcity, kind).weight:
            factor = max(_FASTEST_RISE ** (alarm / _FULL_ALARM), min(1, LOWEST_PRICE / price))
            weight, margin = getattr(scarcity.scaled(kind, factor, band), kind)
            capped = Penalty(min(weight, max(price, HIGHEST_PRICE)), margin)
            scarcity = scarcity._replace(**{kind: capped})
    return scarcity
