"""Times running programs in turn. All but one are paused, so each has the machine to itself."""

import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

POLL = 0.005  # seconds


@dataclass
class Runner:
    """A program that writes a line to its log after each step."""

    name: str
    command: Sequence[str]
    folder: Path
    log: str
    walkers_in: Callable[[str], float | None]  # of a line, if it is a step's

    @contextmanager
    def running(self) -> Iterator["Runner"]:
        self.populations: list[float] = []
        self._read = 0
        environment = os.environ | {"GFORTRAN_UNBUFFERED_ALL": "y", "OMP_NUM_THREADS": "1"}
        with (self.folder / "output").open("w") as output:
            self._process = subprocess.Popen(
                self.command, cwd=self.folder, stdout=output, stderr=output, env=environment
            )
            try:
                yield self
            finally:
                self._process.kill()
                self._process.wait()

    def pause(self) -> None:
        self._process.send_signal(signal.SIGSTOP)

    def _next_steps(self) -> int:
        """Waits for at least one, and returns how many there are in all."""
        log, known = self.folder / self.log, len(self.populations)
        while len(self.populations) == known:
            if self._process.poll() is not None:
                raise RuntimeError(f"{self.name} has ended: see {self.folder / 'output'}")
            time.sleep(POLL)
            if log.exists() and log.stat().st_size > self._read:
                with log.open("rb") as file:
                    file.seek(self._read)
                    *lines, rest = file.read().split(b"\n")
                    self._read = file.tell() - len(rest)
                found = (self.walkers_in(line.decode()) for line in lines)
                self.populations += [walkers for walkers in found if walkers is not None]
        return len(self.populations)

    def settle(self, target: int, steps: int, tolerance: float = 0.05) -> None:
        """Until this many steps after growth, and then until it is near enough the target."""
        self._process.send_signal(signal.SIGCONT)
        while not self.populations or max(self.populations) < target:
            self._next_steps()
        grown = int(np.argmax(np.array(self.populations) >= target))
        while self._next_steps() < grown + steps:
            pass
        while abs(self.populations[-1] / target - 1) > tolerance:
            self._next_steps()
        self.pause()

    def take_turn(self, seconds: float) -> tuple[float, float]:
        """Nanoseconds for each walker-step, over whole steps, and the mean population."""
        self._process.send_signal(signal.SIGCONT)
        self._next_steps()  # those that it took before its pause
        first, started = self._next_steps(), time.perf_counter()
        while self._next_steps() and (spent := time.perf_counter() - started) < seconds:
            pass
        self.pause()
        timed = self.populations[first:]
        return 1e9 * spent / sum(timed), float(np.mean(timed))
