"""SIGINT, SIGTERM and a notebook's interrupt: work is saved first, and then the signal is obeyed.

The scopes nest, and share one record of what has been asked. The outermost has the handlers. As it
ends it passes SIGTERM on, which ends the process unless the program has a handler of its own.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from types import FrameType


class _Requests:
    def __init__(self) -> None:
        self.asked = threading.Event()
        self.defers = self.is_terminated = self.has_raised = False
        self._is_fatal = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL

    def handle(self, number: int, _frame: FrameType | None) -> None:
        """A second SIGINT interrupts at once. A launcher may send SIGTERM twice."""
        is_repeat = self.asked.is_set()
        self.asked.set()
        if number == signal.SIGINT:
            is_urgent = is_repeat or not self.defers
        else:
            self.is_terminated = True
            is_urgent = self._is_fatal and not (is_repeat or self.defers)
        if is_urgent:
            self.has_raised = True
            raise KeyboardInterrupt

    def pass_on(self) -> None:
        for stream in (sys.stdout, sys.stderr):  # a process that a signal ends flushes nothing
            with suppress(OSError, ValueError, AttributeError):
                stream.flush()
        signal.raise_signal(signal.SIGTERM)
        if self._is_fatal:  # a container's first process is spared the default action
            raise SystemExit(128 + signal.SIGTERM)


_open: list[_Requests] = []  # the main thread's, while it is in any scope


@contextmanager
def _handling(passes_on: bool) -> Iterator[_Requests]:
    if threading.current_thread() is not threading.main_thread():
        yield _Requests()
        return
    if _open:
        yield _open[0]
        return
    requests, numbers = _Requests(), (signal.SIGINT, signal.SIGTERM)
    previous = {number: signal.getsignal(number) for number in numbers}
    try:
        _open.append(requests)
        for number in numbers:
            signal.signal(number, requests.handle)
        yield requests
    finally:
        requests.defers = True
        _open.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if requests.is_terminated and passes_on:
            requests.pass_on()


@contextmanager
def _scope(defers: bool, passes_on: bool = True) -> Iterator[threading.Event]:
    with _handling(passes_on) as requests:
        before = requests.defers, requests.has_raised
        try:
            requests.defers, requests.has_raised = defers, False
            yield requests.asked
        except Exception:
            if requests.has_raised:  # a library may turn the interrupt into an error of its own
                raise KeyboardInterrupt from None
            raise
        finally:
            requests.defers, requests.has_raised = before


def deferred_interrupts() -> AbstractContextManager[threading.Event]:
    """For work that can be saved. A signal sets the event, which the work must look at."""
    return _scope(defers=True)


def interruptible(passes_on: bool = True) -> AbstractContextManager[threading.Event]:
    """For work that cannot. A signal raises KeyboardInterrupt, so that all is tidied up.

    It sets the event too, as Python drops an exception that is raised within a finaliser.
    """
    return _scope(defers=False, passes_on=passes_on)
