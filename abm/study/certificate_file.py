"""The certificate that is kept beside a policy."""

from pathlib import Path
from typing import Any

from abm.common.errors import InputError
from abm.policies import storage
from abm.study.folder import checksum, read_record

CERTIFICATE = "certificate.json"


def read_certificate(folder: Path) -> dict[str, Any] | None:
    """The certificate kept in a folder, if there is one."""
    path = folder / CERTIFICATE
    if not path.is_file():
        return None
    cure = f"Run abm certify {folder} again."
    summary = read_record(path, cure, kind=str, nash_gap=float, prosumers=list)
    own = checksum(folder / storage.FILE_NAME)
    if summary["kind"] != "certify" or summary.get("policy_sha256", own) != own:
        raise InputError(f"{path} is no certificate of the policy beside it. {cure}")
    return summary
