"""The checkpoint file: safetensors, with the structure and a checksum as JSON in its header."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from abm.common.errors import InputError
from abm.common.files import check_version, write_whole

FORMAT_VERSION = 1
_HEADER_KEY = "prosumer-abm checkpoint"
_STRUCTURE = "structure"


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    """Write numbers, text and arrays in dicts, lists and tuples, whole or not at all."""
    arrays: dict[str, np.ndarray] = {}
    # The structure is a tensor too, since a header's size is limited.
    arrays[_STRUCTURE] = np.frombuffer(json.dumps(_packed(state, arrays)).encode(), np.uint8)
    header = {"format_version": FORMAT_VERSION, "sha256": _checksum(arrays)}
    write_whole(path, save(arrays, {_HEADER_KEY: json.dumps(header)}))


def load_checkpoint(path: Path) -> dict[str, Any]:
    try:
        with safe_open(path, "np") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
            check_version(path, header["format_version"], FORMAT_VERSION)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if header["sha256"] != _checksum(arrays):
            raise ValueError("its checksum does not match")
        return dict(_unpacked(json.loads(arrays[_STRUCTURE].tobytes()), arrays))
    except InputError:
        raise
    except (SafetensorError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, cut short or no checkpoint ({error}). "
            "Start again with --overwrite, or give another --out."
        ) from None


def _packed(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """As JSON: a plain value, or a pair of a kind and its contents."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        arrays[name := str(len(arrays))] = np.array(value, order="C")
        return ["array" if isinstance(value, np.ndarray) else "scalar", name]
    if type(value) is dict:
        return ["dict", [[_packed(k, arrays), _packed(v, arrays)] for k, v in value.items()]]
    if type(value) in (list, tuple):
        return [type(value).__name__, [_packed(item, arrays) for item in value]]
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(
        f"A learner's memory holds a {type(value).__name__}, which a checkpoint cannot. "
        "Keep numbers, text and numpy arrays there, in plain dicts, lists and tuples."
    )


def _unpacked(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(value, list):
        return value
    kind, contents = value
    if kind in ("array", "scalar"):
        return arrays[contents] if kind == "array" else arrays[contents][()]
    if kind == "dict":
        return {_unpacked(key, arrays): _unpacked(item, arrays) for key, item in contents}
    items = [_unpacked(item, arrays) for item in contents]
    return items if kind == "list" else tuple(items)


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
