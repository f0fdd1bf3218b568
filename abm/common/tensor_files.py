"""Safetensors files whose header has a format version and a checksum, as JSON."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from abm.common.errors import InputError
from abm.common.files import check_version, write_whole

Arrays = dict[str, np.ndarray]


def checksum(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class TensorFormat:
    """`kind` names such a file in its header and in errors, and `cure` ends those errors.

    Attributes:
        earlier_checksums: For the versions that did not have `checksum`.
    """

    kind: str
    version: int
    cure: str
    earlier_checksums: Mapping[int, Callable[[Arrays], str]] = field(default_factory=dict)

    @property
    def _key(self) -> str:
        return f"prosumer-abm {self.kind}"

    def write(self, path: Path, arrays: Arrays, header: Mapping[str, Any]) -> None:
        """Whole or not at all."""
        header = {"format_version": self.version, **header, "sha256": checksum(arrays)}
        write_whole(path, save(arrays, {self._key: json.dumps(header)}))

    @contextmanager
    def read(self, path: Path) -> Iterator[tuple[Arrays, dict[str, Any]]]:
        """The arrays and the header. A failure to make sense of them counts as damage."""
        if not path.is_file():
            raise InputError(f"{path}: no such file. {self.cure}")
        try:
            with safe_open(path, "np") as file:
                if self._key not in (file.metadata() or {}):
                    raise InputError(
                        f"{path} holds tensors, but no {self.kind} of prosumer-abm. {self.cure}"
                    )
                header = json.loads(file.metadata()[self._key])
                check_version(path, header["format_version"], self.version)
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            own_checksum = self.earlier_checksums.get(header["format_version"], checksum)
            if header["sha256"] != own_checksum(arrays):
                raise ValueError("its checksum does not match")
            yield arrays, header
        except InputError:
            raise
        except (SafetensorError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(
                f"{path} is damaged, cut short or no {self.kind} file ({error}). {self.cure}"
            ) from None
