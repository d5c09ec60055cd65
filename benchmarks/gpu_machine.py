"""Installs the checkout for .ci/gpu, and runs commands on it before a deadline."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
GRACE = 15  # seconds, in which a command that is interrupted may write its report
DESCRIBE = """
import sys
from gpuqmc import InputError
from gpuqmc._backends.cuda.backend import CudaBackend
try:
    print(CudaBackend().description)
except InputError as error:
    sys.exit(f"the GPU cannot be used: {error}")
"""


class Failure(Exception):
    pass


class Finished(NamedTuple):
    status: int
    output: str
    errors: str
    seconds: float

    def require_success(self) -> "Finished":
        if self.status:
            raise Failure(last_line(self.errors or self.output) or f"it exited with {self.status}")
        return self


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]


class Machine:
    def __init__(self, scratch: Path, reports: Path, is_rehearsal: bool) -> None:
        self.scratch, self.reports, self.is_rehearsal = scratch, reports, is_rehearsal
        self.cores = len(os.sched_getaffinity(0))
        self.deadline, self.device = 0.0, "A rehearsal: no GPU was used"
        self._site = scratch / "site"
        self._environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, [str(self._site), os.getenv("PYTHONPATH")])),
            "PYTHONUNBUFFERED": "1",
            "GPUQMC_CACHE": str(scratch / "cache"),
        }

    def prepare(self, wheels: Path) -> None:
        """A missing card is found before the build, and unusable software after it."""
        if not self.is_rehearsal:
            try:
                self.run("nvidia-smi").require_success()
            except Failure as failure:
                raise Failure(f"there is no GPU: {failure}. --rehearse needs none") from None
        pip = sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--upgrade"
        install = *pip, "--no-cache-dir", "--disable-pip-version-check", f"--target={self._site}"
        build = "--no-build-isolation", f"--config-settings=build-dir={self.scratch / 'build'}"
        try:
            if given := sorted(wheels.glob("*.whl")):
                self.run(*install, "--no-compile", *given).require_success()
            self.run(sys.executable, "-c", "import pyscf").require_success()
            self.run(*install, *build, ROOT).require_success()
        except Failure as failure:
            raise Failure(f"cannot install: {failure} (see {self.reports / 'log.txt'})") from None
        sys.path.insert(0, str(self._site))
        if not self.is_rehearsal:
            self.device = self.run(sys.executable, "-c", DESCRIBE).require_success().output.strip()

    def seconds_left(self) -> float:
        return self.deadline - GRACE - time.monotonic()

    def add_to(self, report: str, text: str) -> None:
        with (self.reports / report).open("a") as file:
            print(text, file=file)

    def run(self, *command: object, report: str = "log.txt", **environment: str) -> Finished:
        """In the scratch folder, where the checkout cannot hide what was installed."""
        words, started = list(map(str, command)), time.monotonic()
        if self.seconds_left() <= 0:
            raise Failure("no time was left for it")
        if not shutil.which(words[0]):
            raise Failure(f"{words[0]} is not installed")
        process = subprocess.Popen(
            words,
            cwd=self.scratch,
            env=self._environment | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            errors="replace",
            process_group=0,
        )
        try:
            output, errors = process.communicate(timeout=self.seconds_left())
            is_late = False
        except (subprocess.TimeoutExpired, KeyboardInterrupt) as cause:
            output, errors = _stop(process)
            if not (is_late := isinstance(cause, subprocess.TimeoutExpired)):
                raise
        self.add_to(report, f"$ {shlex.join(words)}\n{errors}{output}")
        if is_late:
            raise Failure(f"it was stopped at the time limit (see {report})")
        return Finished(process.returncode, output, errors, time.monotonic() - started)


def _stop(process: subprocess.Popen[str]) -> tuple[str, str]:
    """With all that it has started."""
    with suppress(ProcessLookupError, subprocess.TimeoutExpired):
        os.killpg(process.pid, signal.SIGINT)
        process.communicate(timeout=GRACE - 5)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    return process.communicate()
