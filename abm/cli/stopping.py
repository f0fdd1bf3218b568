"""Make Ctrl-C and SIGTERM end a command tidily, wherever they find it."""

import atexit
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_TO_RETRY = 0.05


@contextmanager
def stoppable() -> Iterator[None]:
    """Unwind the block on either signal, and exit with 128 plus the signal's number."""
    received: list[int] = []

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def repeat_if_lost(lost: Any) -> None:
        # Python prints and drops what is raised in a finaliser or a callback, and LLVM has many.
        if not received:
            earlier_hook(lost)
        elif isinstance(lost.exc_value, KeyboardInterrupt):
            timer = threading.Timer(_SECONDS_TO_RETRY, _send, [received[0]])
            timer.daemon = True
            timer.start()

    # A shell starts background jobs with Ctrl-C ignored, and they should stay so.
    heeded = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    earlier = {number: signal.signal(number, stop) for number in heeded}
    earlier_hook, sys.unraisablehook = sys.unraisablehook, repeat_if_lost
    try:
        yield
    except BaseException as error:
        # An import or a compiler that is interrupted raises an error of its own.
        if not received or (isinstance(error, SystemExit) and not error.code):
            raise
        print("Stopped.", file=sys.stderr)
        raise SystemExit(128 + received[0]) from None
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier.items():
            signal.signal(number, handler)
        # Registered last, this runs first: the libraries take a while to shut down.
        atexit.register(signal.signal, signal.SIGINT, signal.SIG_DFL)


def _send(number: int) -> None:
    """To the main thread where that is possible, since only that wakes it from a wait."""
    if sys.platform == "win32":
        signal.raise_signal(number)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, number)
