"""Certify the policy of a result folder, and keep the certificate beside it."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from abm.common import strict_json
from abm.common.errors import InputError
from abm.common.estimate import with_interval
from abm.common.files import NewerFormatError, write_whole
from abm.common.progress import Progress, silent
from abm.equilibrium.certificate import certify
from abm.policies import storage
from abm.policies.trained import Policy
from abm.scenario.schema import Scenario
from abm.study.certificate_file import CERTIFICATE, read_certificate
from abm.study.folder import FORMAT_VERSION, checksum, read_summary
from abm.study.run import describe
from abm.study.simulation import assess


def certify_folder(
    folder: Path,
    changes: Sequence[str] = (),
    bound_rollouts: int | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """The certificate as a summary. With `changes` it is of another market, so it is not kept."""
    read_summary(folder)
    try:
        read_certificate(folder)
    except NewerFormatError:
        raise
    except InputError:
        pass  # A damaged one is about to be replaced.
    policy, scenario = Policy.load(folder), Scenario.load(folder, changes)
    policy_sha256 = checksum(folder / storage.FILE_NAME)
    found = certify(scenario, policy, bound_rollouts=bound_rollouts, progress=progress)
    upper, names = found.foresight_gains, scenario.setup.households.names
    summary = {
        "format_version": FORMAT_VERSION,
        "kind": "certify",
        "policy_sha256": policy_sha256,
        **describe(scenario),
        **assess(scenario, policy, progress),
        **with_interval("nash_gap", found.nash_gap.total),
        **with_interval("nash_gap_upper", found.nash_gap_upper),
        **with_interval("bound", found.bound),
        "nash_gap_on_true_bills": found.nash_gap.on_true_bills,
        "share_of_bound": found.share_of_bound,
        "rollouts": len(found.nash_gap.gains),
        "bound_rollouts": 0 if found.gains is None else len(found.gains),
        "skipped": found.skipped,
        "prosumers": [
            {
                "prosumer": name,
                **with_interval("nash_gap", gap),
                "nash_gap_upper": None if upper is None else upper[:, index].mean(),
            }
            for index, (name, gap) in enumerate(zip(names, found.nash_gap.by_prosumer, strict=True))
        ],
    }
    text = strict_json.dumps(summary, indent=1)
    if not changes:
        try:
            write_whole(folder / CERTIFICATE, text.encode())
        except OSError as error:
            summary["notes"].append(f"The certificate could not be kept in {folder}: {error}")
            text = strict_json.dumps(summary)
    return json.loads(text)
