"""Run kernels side by side.

Waking a thread takes about as long as a small kernel does. So the helpers wait for the next tasks
in machine code, without Python's lock, and sleep only when none has come for a while. A task goes
to whichever thread claims it first, so nothing waits for a helper that is asleep.
"""

import ctypes
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from abm.common.compiler.machine import Call, load

# Looks at the board, for some tenths of a millisecond. Between two, a helper offers its core to
# other programs. The leader does not, since it would have to wait out their whole turn.
_HELPERS_PATIENCE, _LEADERS_PATIENCE = 2_000, 300_000
_NAP_SECONDS = 1e-4

_UNCLAIMED, _UNFINISHED, _GIVE_WAY, _TASKS = range(4)
"""The entries of the board. From `_TASKS` on it has the address of each task's table."""
_MOST_TASKS = 1024

# The leader posts `%posted` tasks, and returns when all have finished. A helper has no `%leads`.
# Both return when their `%patience` runs out.
_SERVE = f"""
%Invocation = type {{ i64, i64, i64, i64, i64 }}
define void @kernel(ptr %board, ptr %leads, i64 %posted, i64 %patience) nounwind {{
start:
  %unclaimed = getelementptr i64, ptr %board, i64 {_UNCLAIMED}
  %unfinished = getelementptr i64, ptr %board, i64 {_UNFINISHED}
  %tasks = getelementptr i64, ptr %board, i64 {_TASKS}
  %give_way.at = getelementptr i64, ptr %board, i64 {_GIVE_WAY}
  %give_way = load ptr, ptr %give_way.at
  %is_leader = icmp ne ptr %leads, null
  atomicrmw add ptr %unfinished, i64 %posted seq_cst
  atomicrmw add ptr %unclaimed, i64 %posted seq_cst
  br label %look
look:
  %looks = phi i64 [0, %start], [0, %claim], [0, %finish], [%more, %wait], [%more, %offer]
  %left = load atomic i64, ptr %unclaimed seq_cst, align 8
  %has_work = icmp sgt i64 %left, 0
  br i1 %has_work, label %claim, label %idle
idle:
  %running = load atomic i64, ptr %unfinished seq_cst, align 8
  %all_done = icmp eq i64 %running, 0
  %is_served = and i1 %is_leader, %all_done
  %more = add i64 %looks, 1
  %is_tired = icmp sge i64 %more, %patience
  %leaves = or i1 %is_served, %is_tired
  br i1 %leaves, label %end, label %wait
wait:
  br i1 %is_leader, label %look, label %offer
offer:
  call i32 %give_way()
  br label %look
claim:
  %task = sub i64 %left, 1
  %exchange = cmpxchg ptr %unclaimed, i64 %left, i64 %task seq_cst seq_cst
  %is_mine = extractvalue {{ i64, i1 }} %exchange, 1
  br i1 %is_mine, label %begin, label %look
begin:
  %table.at = getelementptr ptr, ptr %tasks, i64 %task
  %table = load ptr, ptr %table.at
  br label %read
read:
  %row = phi ptr [%table, %begin], [%next_row, %invoke]
  %invocation = load %Invocation, ptr %row
  %address = extractvalue %Invocation %invocation, 0
  %is_last = icmp eq i64 %address, 0
  br i1 %is_last, label %finish, label %invoke
invoke:
  %slots = extractvalue %Invocation %invocation, 1
  %constants = extractvalue %Invocation %invocation, 2
  %first = extractvalue %Invocation %invocation, 3
  %last = extractvalue %Invocation %invocation, 4
  %code = inttoptr i64 %address to ptr
  call void %code(i64 %slots, i64 %constants, i64 %first, i64 %last)
  %next_row = getelementptr %Invocation, ptr %row, i64 1
  br label %read
finish:
  atomicrmw sub ptr %unfinished, i64 1 seq_cst
  br label %look
end:
  ret void
}}
"""

_reserved: list[int] = []


class Task:
    """Kernels that one thread runs in turn, each with its two numbers and with its own scratch."""

    def __init__(self, calls: Iterable[tuple[Call, int, int]]) -> None:
        rows, self._alive = [], []
        for call, first, last in calls:
            function = call.function
            workspace = function.filled(call.arrays, function.workspace())
            addresses = workspace.numbers.ctypes.data, function.constants.ctypes.data
            rows.append((function.code.address, *addresses, first, last))
            self._alive.append((call, workspace))
        self._table = np.array([*rows, (0, 0, 0, 0, 0)], np.int64)
        self.address = self._table.ctypes.data


def cores() -> int:
    """How many threads may run: as the environment says, else one for each core."""
    return max(1, min(threads_asked_for() or all_cores(), _MOST_TASKS) - sum(_reserved))


def threads_asked_for() -> int | None:
    for name in ("ABM_THREADS", "NUMBA_NUM_THREADS"):
        if (given := os.environ.get(name, "").strip()).isdecimal():
            return max(1, int(given))
    return None


def all_cores() -> int:
    """Those that this process may use."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return len(allowed) or os.cpu_count() or 1


@contextmanager
def reserving(count: int) -> Iterator[None]:
    """Leave so many of the `cores` to another process."""
    _reserved.append(count)
    try:
        yield
    finally:
        _reserved.remove(count)


def run(tasks: Sequence[Task]) -> None:
    """On up to as many threads."""
    team = _team(os.getpid())  # A forked process inherits the team but not its threads.
    if team.is_led.acquire(blocking=False):
        try:
            team.lead(tasks)
        finally:
            team.is_led.release()
    else:  # Another thread has the helpers.
        for task in tasks:
            _Team().lead([task])


class _Team:
    """The helper threads, and the board on which their leader posts tasks."""

    def __init__(self) -> None:
        self._serve, self._board = load(_SERVE), np.zeros(_TASKS + _MOST_TASKS, np.int64)
        self.is_led, self._board[_GIVE_WAY] = threading.Lock(), _give_way()
        self._address, self._alarms = self._board.ctypes.data, list[Any]()

    def lead(self, tasks: Sequence[Task]) -> None:
        for place, task in enumerate(reversed(tasks), _TASKS):  # The last is claimed first.
            self._board[place] = task.address
        self._wake(len(tasks) - 1)
        try:
            self._serve(self._address, self._address, len(tasks), _LEADERS_PATIENCE)
        finally:
            self._wait()

    def _wait(self) -> None:
        """Even after Ctrl-C: the helpers write to memory that the caller is about to free."""
        try:
            while self._board[_UNFINISHED]:
                time.sleep(_NAP_SECONDS)
        except BaseException:
            self._wait()
            raise

    def _wake(self, helpers: int) -> None:
        while len(self._alarms) < helpers:
            self._alarms.append(alarm := threading.Lock())
            threading.Thread(target=self._help, args=[alarm], daemon=True).start()
        for alarm in self._alarms[:helpers]:
            if alarm.locked():
                alarm.release()

    def _help(self, alarm: Any) -> None:
        while alarm.acquire():
            self._serve(self._address, None, 0, _HELPERS_PATIENCE)


@cache
def _give_way() -> Any:
    """The address of the system call with which a waiting thread offers its core to others."""
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value


@cache
def _team(_process: int) -> _Team:
    return _Team()
