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
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from abm.common.compiler.machine import Invocation, load

Task = Sequence[Invocation]
"""Kernels that one thread runs in turn."""

# Looks at the board, for some tenths of a millisecond. Between two, a helper offers its core to
# other programs. The leader does not, since it would have to wait out their whole turn.
_HELPERS_PATIENCE, _LEADERS_PATIENCE = 2_000, 300_000
_NAP_SECONDS = 1e-4

_UNCLAIMED, _UNFINISHED, _TABLE, _LENGTH, _GIVE_WAY = range(5)
"""The entries of the board. The table has `_LENGTH` invocations for each task."""

# The leader posts `%posted` tasks, and returns when all have finished. A helper has no `%leads`.
# Both return when their `%patience` runs out.
_SERVE = f"""
%Invocation = type {{ i64, i64, i64, i64, i64 }}
define void @kernel(ptr %board, ptr %leads, i64 %posted, i64 %patience) nounwind {{
start:
  %unclaimed = getelementptr i64, ptr %board, i64 {_UNCLAIMED}
  %unfinished = getelementptr i64, ptr %board, i64 {_UNFINISHED}
  %table.at = getelementptr i64, ptr %board, i64 {_TABLE}
  %length.at = getelementptr i64, ptr %board, i64 {_LENGTH}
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
  %table = load ptr, ptr %table.at
  %length = load i64, ptr %length.at
  %first_row = mul i64 %task, %length
  %end_row = add i64 %first_row, %length
  br label %invoke
invoke:
  %row = phi i64 [%first_row, %begin], [%next_row, %invoke]
  %row.at = getelementptr %Invocation, ptr %table, i64 %row
  %invocation = load %Invocation, ptr %row.at
  %address = extractvalue %Invocation %invocation, 0
  %slots = extractvalue %Invocation %invocation, 1
  %constants = extractvalue %Invocation %invocation, 2
  %first = extractvalue %Invocation %invocation, 3
  %last = extractvalue %Invocation %invocation, 4
  %code = inttoptr i64 %address to ptr
  call void %code(i64 %slots, i64 %constants, i64 %first, i64 %last)
  %next_row = add i64 %row, 1
  %has_more = icmp slt i64 %next_row, %end_row
  br i1 %has_more, label %invoke, label %finish
finish:
  atomicrmw sub ptr %unfinished, i64 1 seq_cst
  br label %look
end:
  ret void
}}
"""

_reserved: list[int] = []


def cores() -> int:
    """How many threads may run: as the environment says, else one for each core."""
    return max(1, (threads_asked_for() or all_cores()) - sum(_reserved))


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
    """Run tasks of one length, on up to as many threads."""
    if not tasks[0]:
        return
    team = _team(os.getpid())  # A forked process inherits the team but not its threads.
    if len(tasks) > 1 and team.is_led.acquire(blocking=False):
        try:
            team.lead(tasks)
        finally:
            team.is_led.release()
    else:
        for invocation in chain(*tasks):
            invocation.run()


class _Team:
    """The helper threads, and the board on which their leader posts tasks."""

    def __init__(self) -> None:
        self.is_led, self._serve = threading.Lock(), load(_SERVE)
        self._board = np.zeros(5, np.int64)
        self._board[_GIVE_WAY] = _give_way()
        self._address, self._alarms = self._board.ctypes.data, list[Any]()

    def lead(self, tasks: Sequence[Task]) -> None:
        table = np.fromiter(chain.from_iterable(chain(*reversed(tasks))), np.int64)
        self._board[_TABLE], self._board[_LENGTH] = table.ctypes.data, len(tasks[0])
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
