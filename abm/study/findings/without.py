"""A market beside the same feeder without some of its devices."""

from abm.study.findings import limits, parts
from abm.study.findings.parts import Summary, joined, more_or_less


def name(summary: Summary) -> str:
    return f"without {joined(summary['without']['removed'])}"


def column(summary: Summary) -> dict[str, Summary]:
    """Its totals, by a heading that names its tariff."""
    if "without" not in summary:
        return {}
    return {f"{summary['without']['tariff']}, {name(summary)}": summary["without"]}


def holds(summary: Summary) -> list[str]:
    if not (own := summary.get("without")):
        return []
    words = limits.standing(summary, own, own["solver_limits"]).words
    return [f"Under {own['tariff']} {name(summary)}, it {words}."]


def cost(summary: Summary, run: Summary) -> list[str]:
    """`run` is the market with the devices, under the same tariff."""
    if not (own := summary.get("without")) or own["real_cost"] is None:
        return []
    kwh, change = run["import_kwh"] - own["import_kwh"], run["real_cost"] - own["real_cost"]
    energy = f", for {parts.number(abs(kwh), 3)} kWh {'more' if kwh > 0 else 'less'}"
    return [
        f"Energy and losses cost {more_or_less(change, summary)} than under {own['tariff']} "
        f"{name(summary)}{energy * (abs(kwh) >= 0.005)}."
    ]


def who_pays(summary: Summary) -> list[str]:
    if not (own := summary.get("without")) or own["owners_change"] is None:
        return []
    line = (
        f"Compared with {own['tariff']} {name(summary)}, each of the "
        f"{parts.plural(own['owners'], 'owner')} pays "
        f"{more_or_less(own['owners_change'], summary)} on average"
    )
    if (others := own["others_change"]) is None:
        return [f"{line}."]
    same = parts.is_nothing(others, summary)
    return [f"{line}, and the other homes {'the same' if same else more_or_less(others, summary)}."]
