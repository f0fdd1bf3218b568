"""The policy file: safetensors, with the layout and a checksum as JSON in its header."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from abm.common.errors import InputError
from abm.common.tensor_files import TensorFormat
from abm.policies.observation import Layout

FILE_NAME = "policy.safetensors"


class StoredPolicy(NamedTuple):
    """What a policy file holds."""

    kind: str
    layout: Layout
    parameters: Mapping[str, np.ndarray]
    training: Mapping[str, Any]


def _checksum_of_version_1(arrays: Mapping[str, np.ndarray]) -> str:
    return hashlib.sha256(b"".join(arrays[name].tobytes() for name in sorted(arrays))).hexdigest()


# Since version 2, `training` may hold the scarcity prices and rates that a model must bill with.
_FORMAT = TensorFormat(
    "policy",
    2,
    "Give a folder that abm train, run or learn wrote, or train again.",
    {1: _checksum_of_version_1},
)


def write_policy(policy: StoredPolicy, path: Path) -> None:
    arrays = {name: np.ascontiguousarray(a, dtype=float) for name, a in policy.parameters.items()}
    header = {
        "kind": policy.kind,
        "layout": asdict(policy.layout),
        "training": dict(policy.training),
    }
    _FORMAT.write(path / FILE_NAME if path.is_dir() else path, arrays, header)


def read_policy(path: Path, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    """Read a file as one of `kinds`, and try the policy once."""
    path = path / FILE_NAME if path.is_dir() else path
    with _FORMAT.read(path) as (arrays, header):
        if header["kind"] not in kinds:
            raise InputError(
                f"{path} holds a policy of the kind '{header['kind']}', which is not built in. "
                "Load it from the script that defines that kind."
            )
        layout = TypeAdapter(Layout).validate_python(header["layout"])
        policy = kinds[header["kind"]](layout, arrays, dict(header["training"]))
        trial = policy.act(np.zeros((len(layout.prosumers), len(layout.features))))
        if trial.shape != layout.shape[:2] or not np.isfinite(trial).all():
            raise ValueError("its parameters are not finite or not of its layout's shape")
    return policy
