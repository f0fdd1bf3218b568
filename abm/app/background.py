"""Slow work in a thread, which always does what the page is waiting for and drops the rest."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from abm.common.progress import Progress

_SECONDS_BETWEEN_REPORTS = 0.25


class Job(NamedTuple):
    work: Callable[["Job", Progress], None]
    subject: Any = None


class _Unwanted(Exception):
    """The controls have moved on since this job began."""


class Background:
    """`next_job` and `on_failure` are called with the lock held, and `on_change` without.

    Attributes:
        progress: The stage of the work and the share of it that is done; None if there is none.
    """

    def __init__(
        self,
        lock: Any,
        next_job: Callable[[], Job | None],
        on_failure: Callable[[Job, Exception], None],
        on_change: Callable[[], None],
    ) -> None:
        self._lock, self._next_job = lock, next_job
        self._on_failure, self._on_change = on_failure, on_change
        self.progress: tuple[str, float] | None = None
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        if self._thread is None and self._next_job():
            self.progress = "Starting", 0.0
            self._thread = threading.Thread(target=self._work, daemon=True)
            self._thread.start()

    def wait(self) -> None:
        """Block until no work is left."""
        while thread := self._thread:
            thread.join()

    @contextmanager
    def still_wanted(self, job: Job) -> Iterator[None]:
        """Hold the lock, or end the job if it is no longer the next one."""
        time.sleep(0.0002)  # A lock is not fair, so a loop would keep a click waiting.
        with self._lock:
            if job != self._next_job():
                raise _Unwanted
            yield

    def _work(self) -> None:
        while True:
            with self._lock:
                if (job := self._next_job()) is None:
                    self._thread = self.progress = None
                    break
            try:
                job.work(job, self._reporter(job))
            except _Unwanted:
                continue
            except Exception as error:
                with self._lock:
                    if job == self._next_job():
                        self._on_failure(job, error)
        self._on_change()

    def _reporter(self, job: Job) -> Progress:
        last_stage, told_at, began = "", 0.0, (0, 0.0)

        def report(stage: str, done: int, total: int) -> None:
            nonlocal last_stage, told_at, began
            now = time.monotonic()
            if stage != last_stage:
                began = done, now
            left = (now - began[1]) * (total - done) / (done - began[0]) if done > began[0] else 0
            text = f"{stage}, about {left / 60:.0f} min to go" if left > 60 else stage
            with self._lock:
                if job != self._next_job():
                    raise _Unwanted
                self.progress = text, done / max(total, 1)
            if stage != last_stage or now - told_at > _SECONDS_BETWEEN_REPORTS:
                self._on_change()
                last_stage, told_at = stage, time.monotonic()

        return report
