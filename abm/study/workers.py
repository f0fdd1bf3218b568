"""Worker processes on this machine, which may die without harm to the rest.

The pools of the standard library fail as a whole with one worker, and run the user's script again
in each. These are plain subprocesses that read a job from a pipe and write its outcome to another.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from abm.market.cost import COSTS
from abm.market.tariffs import TARIFFS
from abm.policies.trained import POLICIES
from abm.scenario.memory import available_bytes
from abm.scenario.schema import Scenario
from abm.scenario.tariff_names import parts_of

_ATTEMPTS = 2
_BYTES_PER_WORKER = 700e6  # The libraries alone.
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def is_built_in(scenario: Scenario, tariffs: tuple[str, ...] = ()) -> bool:
    """False if it needs a class from the user's script, which a new process would lack."""
    market = scenario.market
    names = (part for each in (market.tariff, *market.compare, *tariffs) for part in parts_of(each))
    classes: list[type] = [TARIFFS[name] for name in names if name in TARIFFS]
    classes.append(COSTS[scenario.market.cost])
    others = [POLICIES[scenario.training.policy], *map(type, scenario.devices.values())]
    return all(kind.__module__.startswith("abm.") for kind in (*classes, *others))


def how_many_fit(cores: int, job_bytes: float) -> int:
    """One process for each core, or as many as the memory holds."""
    return max(1, int(min(cores, 0.8 * available_bytes() / (_BYTES_PER_WORKER + job_bytes))))


class Worker:
    """A process that is started when it is needed, and again after it dies."""

    def __init__(self, threads: int, scratch: Path | None = None) -> None:
        self.threads, self._scratch = threads, scratch
        self._process: subprocess.Popen[bytes] | None = None
        self._log: IO[bytes] | None = None
        self._dismissed, self._starting = False, threading.Lock()
        self._writing = threading.Lock()

    def ask(self, job: Callable[..., dict[str, Any]], *arguments: object) -> dict[str, Any]:
        """What the job returns, or an `error` that says why it did not."""
        message = pickle.dumps((job, arguments))
        for _ in range(_ATTEMPTS):
            with self._starting:
                if self._dismissed:
                    return {"error": "The study was stopped."}
                process = self._process = self._process or self._start()
            assert process.stdout
            with contextlib.suppress(OSError, ValueError, EOFError, pickle.UnpicklingError):
                self._send(process, message)
                return pickle.load(process.stdout)
            ending = self.reap()
        return {"error": f"Its worker died on each of {_ATTEMPTS} attempts: {ending}"}

    def lend(self, threads: int) -> None:
        """Let the job in hand use so many threads. The next has the worker's own number again."""
        if (process := self._process) and not self._writing.locked():
            with contextlib.suppress(OSError, ValueError):
                self._send(process, threads)

    def dismiss(self) -> None:
        with self._starting:
            self._dismissed = True
            if process := self._process:
                process.kill()

    def reap(self) -> str:
        """Wait for the process to end, and say how it did."""
        process, log, self._process = self._process, self._log, None
        if process is None or log is None:
            return ""
        process.communicate()
        with log:
            log.seek(0)
            last_words = log.read().decode(errors="replace").strip().rpartition("\n")[2]
        if process.returncode == -9:
            return "it was killed, as happens when the memory runs out. Try fewer --workers."
        return f"exit status {process.returncode}. {last_words}".strip()

    def _send(self, process: subprocess.Popen[bytes], message: bytes | int) -> None:
        assert process.stdin
        with self._writing:
            pickle.dump(message, process.stdin)
            process.stdin.flush()

    def _start(self) -> subprocess.Popen[bytes]:
        environment = {
            **os.environ,
            "ABM_THREADS": str(self.threads),
            **dict.fromkeys(_ONE_THREAD, "1"),
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        }
        self._log = tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115
        code = f"from {__name__} import serve; serve()"
        return subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment,
        )


def serve() -> None:
    """The life of a worker process."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not pass for an answer.
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    own_threads = os.environ["ABM_THREADS"]

    def listen() -> None:
        with contextlib.suppress(EOFError, pickle.UnpicklingError), os.fdopen(0, "rb") as asked:
            while True:
                if isinstance(message := pickle.load(asked), int):
                    os.environ["ABM_THREADS"] = str(message)
                else:
                    os.environ["ABM_THREADS"] = own_threads
                    jobs.put(message)
        os._exit(0)  # The study is gone, however it went. Do not finish the job for nobody.

    threading.Thread(target=listen, daemon=True).start()
    while True:
        job, arguments = pickle.loads(jobs.get())
        pickle.dump(job(*arguments), answers)
        answers.flush()
