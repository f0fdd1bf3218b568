"""Random numbers by address: each is a pure function of seed, stream, rollout, prosumer and time.

With no generator state, every policy meets the same draws whatever the batch, chunk or thread, a
fork or a resumed run continues exactly, and the compiled kernels can make their own numbers.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). One word gives four 16-bit draws, and a
draw picks one of 65,536 equally likely quantiles, so normal values end at 4.3 standard deviations.
"""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
UNIFORM = (np.arange(65536) + 0.5) / 65536
# Rounded to single precision, so that kernels of either precision see the very same values.
NORMAL = ndtri(UNIFORM).astype(np.float32).astype(np.float64)

Purpose = Literal["training", "validation", "learning", "evaluation", "certificate", "simulation"]


@dataclass(frozen=True)
class Draws:
    """The address of a batch of rollouts. Each purpose has rollouts of its own."""

    seed: int
    purpose: Purpose
    count: int = 1
    first: int = 0

    def part(self, first: int, count: int) -> "Draws":
        """Some of these rollouts, counted from the first of them."""
        return Draws(self.seed, self.purpose, count, self.first + first)

    def root(self, stream: str) -> np.uint64:
        """The key from which those of all rollouts branch."""
        return _root(self.seed, self.purpose, stream)

    def keys(self, stream: str) -> np.ndarray:
        """One key of the named stream for each rollout."""
        rollouts = np.arange(self.first, self.first + self.count, dtype=np.uint64)
        return branch(self.root(stream), rollouts)

    def private_keys(self, stream: str, prosumers: int) -> np.ndarray:
        """Keys of shape [rollouts, prosumers]."""
        return branch(self.keys(stream)[:, None], np.arange(prosumers, dtype=np.uint64))


class Stream(NamedTuple):
    """A series of random inputs: of each prosumer, or one that all share."""

    name: str
    clock: Literal["step", "hour", "day", "once"]
    """Normal each step; normal each hour, and zero up to hour 0; uniform each day, or once."""
    shift: int = 0
    """Hours or days ahead."""

    @property
    def label(self) -> str:
        return f"{self.name}{self.shift:+d}" if self.shift else self.name


def branch(key: Any, index: Any) -> Any:
    """Word number `index` of the SplitMix64 sequence that starts at `key`; both are uint64."""
    word = key + (index + np.uint64(1)) * GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def uniform(keys: np.ndarray, index: Any = 0) -> np.ndarray:
    """Draw number `index` of each key, uniform on (0, 1). The arguments broadcast."""
    count = np.atleast_1d(index).astype(np.uint64)
    word = branch(keys, count >> np.uint64(2)) >> (np.uint64(16) * (count & np.uint64(3)))
    return UNIFORM.take(word.astype(np.uint16))


def normals(keys: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Standard normal draws of shape [len(index), *keys.shape], for rising, dense indices."""
    first, last = int(index[0]) // 4, int(index[-1]) // 4
    words = branch(keys.ravel(), np.arange(first, last + 1, dtype=np.uint64)[:, None])
    draws = words.astype("<u8", copy=False).view("<u2").reshape(len(words), -1, 4)
    in_order = draws.transpose(0, 2, 1).reshape(-1, *keys.shape)
    return NORMAL.take(in_order[index - 4 * first])


def hourly_normals(keys: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Like `normals`, but zero up to hour 0: the paper's noise register starts empty."""
    values = normals(keys, np.maximum(hours, 0))
    values[hours <= 0] = 0
    return values


@lru_cache(maxsize=1024)
def _root(seed: int, purpose: str, stream: str) -> np.uint64:
    digest = hashlib.blake2b(f"{seed}/{purpose}/{stream}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))
