"""Shows what a long read or SCF is busy with. A quick one shows nothing."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

from rich.console import Console
from rich.live import Live
from rich.text import Text

from gpuqmc._errors import printable
from gpuqmc._report.formats import duration
from gpuqmc._stages import listening

LIVE_SECONDS, LINE_SECONDS = 1.0, 10.0


class _Ticker:
    """A thread of its own, since one call into PySCF may take minutes."""

    def __init__(self) -> None:
        self._stage, self._ended = "", threading.Event()
        self._thread: threading.Thread | None = None

    def hear(self, stage: str) -> None:
        if stage:
            self._stage = stage
            if self._thread is None:
                self._ended.clear()
                self._thread = threading.Thread(target=self._tick, daemon=True)
                self._thread.start()
        elif self._thread:
            self._ended.set()
            self._thread.join()
            self._thread = None

    def _lines(self, interval: float) -> Iterator[str]:
        started = monotonic()
        while not self._ended.wait(interval):
            yield printable(f"{duration(monotonic() - started)}: {self._stage}")

    def _tick(self) -> None:
        console = Console(stderr=True)
        with suppress(OSError):  # a closed pipe must not end a load
            if console.is_jupyter or not console.is_terminal:
                for line in self._lines(LINE_SECONDS):
                    print(line, file=sys.stdout if console.is_jupyter else sys.stderr, flush=True)
                return
            live = Live(
                console=console,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            try:
                for line in self._lines(LIVE_SECONDS):
                    live.start()
                    live.update(Text(line, no_wrap=True, overflow="ellipsis"), refresh=True)
            finally:
                live.stop()


@contextmanager
def loads_shown(progress: bool = True) -> Iterator[None]:
    ticker = _Ticker()
    try:
        with listening(ticker.hear if progress else lambda stage: None):
            yield
    finally:
        ticker.hear("")
