"""The findings of `certify`."""

from abm.study.findings import parts
from abm.study.findings.parts import Findings, Summary, Table, estimate, number


def findings(summary: Summary) -> Findings:
    answer = [
        parts.market(summary),
        f"Nash gap, lower estimate: {estimate(summary, 'nash_gap')} model units, from trained best "
        f"responses on {summary['rollouts']:,} fresh rollouts (95% interval).",
    ]
    if summary.get("nash_gap_on_true_bills") is False:
        answer.append(parts.ROUGH_GAP)
    count = summary["bound_rollouts"]
    sample = f"{count} rollouts" if count > 1 else "one rollout, so with no interval"
    if summary["nash_gap_upper"] is not None:
        answer.append(
            f"Nash gap, upper bound: {estimate(summary, 'nash_gap_upper')}, from best responses "
            f"with perfect foresight on {sample}."
        )
    if summary["bound"] is not None:
        rivals = " with as low a penalty" * (summary.get("cost") == "limits")
        answer.append(
            f"No mechanism{rivals} can gain more welfare than {estimate(summary, 'bound')}: the "
            f"policy's gain, plus what perfect foresight adds to it on {sample}."
        )
    if (share := summary["share_of_bound"]) is not None:
        anarchy = (
            f", so the price of anarchy in welfare gain is at most {1 / share:.3f}"
            if share > 0
            else ""
        )
        answer.append(f"On those rollouts the policy reaches {share:.1%} of it{anarchy}.")
    if summary["skipped"]:
        what = "bounds were" if summary["bound"] is None else "bound on the Nash gap was"
        answer.append(f"The perfect-foresight {what} skipped: {summary['skipped']}.")
    worst_first = sorted(summary["prosumers"], key=lambda row: -row["nash_gap"])
    rows = [
        [r["prosumer"], estimate(r, "nash_gap"), number(r["nash_gap_upper"], 3)]
        for r in worst_first
    ]
    table = Table(
        "Nash gap by prosumer",
        ["Prosumer", "Lower estimate", "Upper bound"],
        rows,
        file="certificate.json",
    )
    if table.is_left_to_file:
        answer.append(f"The largest gap is that of {rows[0][0]}: {rows[0][1]}.")
    return Findings(answer, [table], notes=summary["notes"])
