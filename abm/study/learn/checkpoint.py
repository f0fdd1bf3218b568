"""The checkpoint file: safetensors, with the structure and a checksum as JSON in its header."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from abm.common.errors import InputError
from abm.common.tensor_files import TensorFormat

_STRUCTURE = "structure"
_FORMAT = TensorFormat("checkpoint", 2, "Start again with --overwrite, or give another --out.")


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    """Write numbers, text and arrays in dicts, lists and tuples, whole or not at all."""
    arrays: dict[str, np.ndarray] = {}
    # The structure is a tensor too, since a header's size is limited.
    arrays[_STRUCTURE] = np.frombuffer(json.dumps(_packed(state, arrays)).encode(), np.uint8)
    _FORMAT.write(path, arrays, {})


def load_checkpoint(path: Path) -> dict[str, Any]:
    with _FORMAT.read(path) as (arrays, _):
        return dict(_unpacked(json.loads(arrays[_STRUCTURE].tobytes()), arrays))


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
