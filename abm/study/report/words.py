"""What a report says beyond the findings: titles, captions, assumptions and commands."""

import shlex
from collections.abc import Sequence

from abm.study.findings import parts
from abm.study.findings.parts import Findings, Summary

_TITLES = {
    "run": "Market equilibrium",
    "train": "Trained policy",
    "simulate": "Simulation of a stored policy",
    "compare": "Tariffs compared",
    "host": "Hosting capacity",
    "tune": "Choice of the voltage weight",
    "reproduce": "The paper's experiment",
    "learn": "Decentralized learning",
    "sweep": "Sweep",
}
_PROSUMERS = (
    "Up to three prosumers, from near the substation to the far end, over the first days: the "
    "load of their devices beside their inelastic demand, and their prices."
)
ANCHORS = dict(
    zip(parts.QUESTIONS, ("holds", "cost", "who-pays", "confidence", "model-units"), strict=True)
)
FIGURES = {
    parts.HOLDS: (
        "tariffs", "hosting", "trials", "risks", "map", "duration", "scarcity", "overview",
        "broken_share", "ac_v_min", "v_min", "peak_import_kw",
    ),
    parts.COST: ("gain_per_day", "losses_kwh"),
    parts.WHO_PAYS: ("savings", "who_pays", "cost_gap", "prosumers", "bills"),
    parts.CONFIDENCE: ("learning",),
    parts.MODEL_UNITS: ("welfare_gain", "share_of_equilibrium"),
}  # fmt: skip
"""The figures under each question, in order. Any others follow the questions."""

_OF_LIMITS = {
    "map": "Where. Each branch has the colour of its highest loading, and each customer's bus that "
    "of its lowest voltage, over all phases and all steps with an AC solution.",
    "duration": "By how much, and for how long. The steps are sorted from the worst. A curve "
    "breaks its limit for as many hours as it stays in the red area.",
    "scarcity": "When. A red dot is a step that breaks a limit. Any colour is the part of the "
    "posted price that is for voltage and congestion, at the home where it is largest. A negative "
    "price pays for drawing power.",
}
_SPREAD = (
    "A line spans the homes of a group, a bar is their middle half, and a dot their mean. In "
    "brackets: how many they are."
)
_OF_A_RUN = {
    **_OF_LIMITS,
    "overview": "Step by step, over at most the week around the worst one. A baseline shows its "
    "lowest voltage only, and the band of prices spans the homes.",
    "prosumers": _PROSUMERS,
    "savings": f"How bills change; left of zero is a saving. {_SPREAD}",
}
# Release 0.1 drew other figures under these names.
_RELEASED = {
    "overview": "The feeder step by step: the range of real prices around the wholesale price, "
    "the import at the substation, and the range of voltages. Dashed lines are the same days and "
    "tariff with no device controlled.",
    "savings": "What each prosumer saves on its bill, against its electrical distance from the "
    "substation. The comparison is with no control under the same tariff.",
    "tariffs": "The welfare gain in model units, which does not say whether limits hold; the range "
    "of voltages; the import over a mean day; and how bills change with the distance.",
    "trials": "The lowest and the highest voltage at each weight tried, and the band.",
}
_OVER_SEEDS = "Points are means over the seeds, and bars their 95% intervals."
_CAPTIONS = {
    "compare": {
        **_OF_LIMITS,
        "tariffs": "Each tariff at its own equilibrium, on the same draws. The bars are ranked by "
        "limits first and by gain second; a whisker is a 95% interval. Below: the import at the "
        "substation by the hour of the day.",
        "who_pays": f"How yearly bills change; left of zero is a saving. {_SPREAD}",
        "cost_gap": "A home causes the cost of its energy, its share of the losses, and a share of "
        "the network's cost by its load in the feeder's busiest 1% of steps. Right of zero, it "
        "pays more than that.",
    },
    "host": {
        "hosting": "Left: the largest share that holds the limits. A bar is the median of the "
        "placements, and a point is one of them. Right: every equilibrium that was tried."
    },
    "tune": {
        **_OF_LIMITS,
        "trials": "The lowest and the highest voltage at the equilibrium of each weight tried.",
    },
    "reproduce": {
        "welfare": "The welfare gain of single rollouts under nodal prices (EQ), the social "
        "optimum (SO) and a uniform price (UN), at each voltage weight.",
        "prosumers": _PROSUMERS,
    },
    "learn": {
        "learning": "How the policies improve as prosumers learn from their own bills, measured "
        "against the computed equilibrium, which no learner sees. With several seeds, a line is "
        "their mean and a band their range.",
        "bills": "What learning does for single prosumers. Each line is one prosumer, as a mean "
        "over the seeds.",
        "risks": "What the feeder and the bills go through meanwhile: each day as it was, with "
        "the noise by which learners explore.",
    },
    "sweep": {
        "broken_share": f"The share of the simulated steps that break a limit. {_OVER_SEEDS}",
        "gain_per_day": "The fall in the cost of energy, losses and the households' own costs, "
        f"from no control. It counts no cost of broken limits. {_OVER_SEEDS}",
        "welfare_gain": f"Discounted social welfare above that of uncontrolled devices. "
        f"{_OVER_SEEDS} A bar may be smaller than its point.",
        "share_of_equilibrium": f"The learned gain over that of the equilibrium. {_OVER_SEEDS}",
        "ac_v_min": f"The lowest voltage at any bus in the simulated days. {_OVER_SEEDS}",
        "v_min": f"The lowest voltage in the model that sets the prices. {_OVER_SEEDS}",
        "peak_import_kw": f"The highest import at the substation in those days. {_OVER_SEEDS}",
        "losses_kwh": f"The energy lost in the lines in those days. {_OVER_SEEDS}",
    },
}
_NETWORKS = {
    "linear": "The feeder is radial and balanced. Prices come from the linear power flow "
    "LinDistFlow. The AC power flow checks the resulting loads, and changes no price.",
    "ac": "Nodal prices are the marginal costs of the AC power flow. An independent AC power flow "
    "checks the resulting loads.",
    "three-phase": "Nodal prices are the marginal costs of the unbalanced power flow at each "
    "load's own phases. Regulators and capacitors are frozen, and loads draw constant power.",
}
_COSTS = {
    "paper": "The operator's cost is (1 - w) times the cost of energy and losses, plus w times the "
    "sum of the squared voltage deviations, where w is the voltage weight.",
    "limits": "The operator prices energy and losses, and adds a scarcity price where a customer's "
    "voltage or a rated branch comes close to its limit. Gains count no such penalty; bills do.",
}
_FACTS = {
    "feeder": "Feeder",
    "buses": "Buses",
    "load_scale": "Factor on its loads",
    "households": "Prosumers",
    "devices": "Devices",
    "tariff": "Tariff",
    "network": "Priced network",
    "cost": "Cost",
    "voltage_weight": "Voltage weight",
    "voltage_band": "Voltage band, p.u.",
    "recorded_prices": "Wholesale price",
    "reference_price": "Reference price, per MWh",
    "currency": "Currency",
    "base_mva": "Base power, MVA",
    "step_minutes": "Step, minutes",
    "days": "Days",
    "rollouts": "Evaluation rollouts",
    "seed": "Seed",
    "seeds": "Seeds",
}


def title(summary: Summary) -> str:
    what = _TITLES[summary["kind"]]
    if summary["kind"] == "sweep":
        what = f"Sweep “{summary['name']}”"
    return f"{what} on {parts.feeder_name(summary)}" if "feeder" in summary else what


def captions(summary: Summary) -> dict[str, str]:
    """By the name of the figure, in the order of the page."""
    own = _CAPTIONS.get(summary["kind"], _OF_A_RUN)
    is_released = "limit_risk" not in summary
    return {name: _RELEASED.get(name, text) if is_released else text for name, text in own.items()}


def short_certificate(summary: Summary, findings: Findings) -> Sequence[str]:
    if findings.certificate:
        return findings.certificate
    if summary["kind"] in ("run", "train", "simulate", "learn"):
        return ["The Nash gap was not measured. abm certify, on the result folder, measures it."]
    return [
        "This study keeps no policy, so it has no certificate. For one of its markets, use "
        "abm run with that tariff and weight, and then abm certify."
    ]


def missing_ac_check(summary: Summary) -> list[str]:
    if any(trial["ac_failures"] is not None for trial in summary.get("trials", ())):
        failing = sum(bool(trial["ac_failures"]) for trial in summary["trials"])
        return [
            f"{failing} of the {len(summary['trials'])} weights tried have steps with no AC "
            "solution. The table of weights has the AC voltages of each."
        ]
    if "totals" in summary:
        return [parts.ac_check(summary["totals"])]
    return ["No AC power flow was run. abm simulate runs one, unless ac.engine is off."]


def facts(summary: Summary) -> list[tuple[str, str]]:
    """Those of a sweep are the ones that all its cells share, and then its grid."""
    varied = {"tune": ["voltage_weight"], "reproduce": ["voltage_weight", "tariff"]}
    left_out = varied.get(summary["kind"], [])
    if summary.get("cost", "paper") != "paper":
        left_out = ["voltage_weight"]
    rows = [
        (label, _fact(key, summary[key]))
        for key, label in _FACTS.items()
        if summary.get(key) is not None and key not in left_out
    ]
    return rows + [(key, _fact(key, values)) for key, values in summary.get("grid", {}).items()]


def assumptions(summary: Summary) -> list[str]:
    welfare = "a day's social welfare" if summary.get("long_run") else "discounted social welfare"
    lines = [
        _NETWORKS[
            "three-phase" if summary.get("three_phase") else summary.get("network", "linear")
        ],
        _COSTS.get(summary.get("cost", "paper"), "The operator's cost is the user's own."),
        "Each prosumer acts on its own devices and on public signals such as the wholesale "
        "price. Its own price is set after its meter is read.",
        f"A welfare gain is {welfare} less that with no device controlled, on the same random "
        "draws. Its interval covers chance in those draws, not error in the model.",
    ]
    if summary.get("currency") and summary.get("cost", "paper") == "paper":
        lines.append(
            f"Amounts in {summary['currency']} are model units, scaled so that the energy part of "
            "a price equals the wholesale price."
        )
    return lines


def commands(summary: Summary, name: str, certificate: Summary | None) -> list[str]:
    """What repeats the result, when run in its folder."""
    kind, again = summary["kind"], f"../{name}-again"
    arguments = {"simulate": ["--policy", "."], "sweep": ["sweep.toml"]}.get(
        kind, ["scenario.toml"]
    )
    if kind == "compare" and "compared" not in summary:  # Else the scenario names them.
        arguments += ["--tariffs", ",".join(row["tariff"] for row in summary["tariffs"])]
    if kind == "host":
        for option in ("device", "placements", "resolution"):
            arguments += [f"--{option}", str(summary[option])]
    if kind == "tune" and summary["judged_by"] == "AC":
        arguments.append("--ac")
    lines = [["abm", kind, *arguments, "--out", again]]
    if certificate is not None:
        count = certificate["bound_rollouts"]
        lines.append(["abm", "certify", again, "--bound-rollouts", str(count)])
    return [shlex.join(line) for line in lines]


def _fact(key: str, value: object) -> str:
    if key == "recorded_prices":
        return "recorded" if value else "synthetic"
    if isinstance(value, dict):
        return ", ".join(f"{name}: {count:,}" for name, count in value.items())
    if isinstance(value, list):
        return parts.span(*value) if key == "voltage_band" else ", ".join(map(str, value))
    return f"{value:,g}" if isinstance(value, float) else str(value)
