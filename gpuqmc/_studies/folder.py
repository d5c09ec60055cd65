"""A folder of run files that belong together. They share one time limit, and stop together."""

import math
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gpuqmc._deadline import time_left, time_limit
from gpuqmc._errors import InputError, OutOfTimeError, printable
from gpuqmc._hamiltonian.system import System
from gpuqmc._options.settings import PROPERTY_ACCURACIES, Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.comparable import check_comparable
from gpuqmc._report.exports import Recognise, is_foreign
from gpuqmc._report.progress import watch_for
from gpuqmc._report.reaction_result import STOPPED
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.description import describe
from gpuqmc._runs.interrupts import deferred_interrupts, interruptible
from gpuqmc._runs.reuse import has_same_answer, is_damaged, is_same_task, set_aside
from gpuqmc._runs.run_file import RunFile, is_run_file, read_snapshot
from gpuqmc._runs.watcher import Watch
from gpuqmc._studies.index import LAUNCH, kind_of, reading_index, write_index

OF_THE_WHOLE = ("accuracy", "max_time", "output", "overwrite")
MAY_DIFFER = (*LAUNCH, *OF_THE_WHOLE, "generator")
ADVICE = "choose another folder, or ask to overwrite this one"
DAMAGED, SUPERSEDED = "damaged", "superseded"


@dataclass
class Member:
    """One run of a folder."""

    file: str
    options: dict[str, Any]  # as for `run`
    system: System | None = None  # rank 0 has it, until its run has begun
    aim: int = 0  # the size of rung that a similar system has needed


def file_stem(name: str) -> str:
    return re.sub(r"[^\w+-]+", "_", name)[:60]


def _is_same_model(stored: System, system: System) -> bool:
    """Whether the energy of one could be subtracted from that of the other."""
    ours, theirs = describe(stored), describe(system)
    try:
        check_comparable([(1, ours), (-1, theirs)])
    except InputError:
        return False
    return all(ours[key] == theirs[key] for key in ("charge", "frozen", "electrons", "orbitals"))


def _later_ends(stored: Settings, wanted: Settings) -> list[str]:
    """The options by which a run to an accuracy is now to go further than it was."""
    is_later = {
        "steps": stored.steps and (wanted.steps or 0) > stored.steps,
        "target_error": (wanted.target_error or math.inf) < (stored.target_error or math.inf),
    }
    for name in PROPERTY_ACCURACIES:
        is_later[name] = (getattr(wanted, name) or math.inf) < (getattr(stored, name) or math.inf)
    return [name for name, holds in is_later.items() if holds]


def _require_same_run(path: Path, stored: Settings, wanted: Settings) -> None:
    if (stored.accuracy is None) != (wanted.accuracy is None):
        kind = "to an accuracy" if stored.accuracy else "at a set population"
        raise InputError(f"{path} is a run {kind}: {ADVICE}")
    of_ladder = "seed", "states", "density_matrices", "properties", *_later_ends(stored, wanted)
    for name in of_ladder if wanted.accuracy else Settings.names():
        if name not in MAY_DIFFER and getattr(stored, name) != getattr(wanted, name):
            is_an_end = name in ("steps", "target_error", *PROPERTY_ACCURACIES)
            resume = "resume that file, " * is_an_end
            raise InputError(f"{path} was run with another {name}: {resume}{ADVICE}")


class Folder:
    """`stop` is why its work has ended early: `interrupted` or `out of time`."""

    def __init__(
        self, path: Path, kind: str, whole: Settings, ranks: Ranks, progress: bool,
        interrupt: threading.Event,
    ) -> None:  # fmt: skip
        self.path, self.ranks, self.overwrites = path, ranks, whole.overwrite
        self._kind, self._progress, self._interrupt = kind, progress, interrupt
        self.stop: str | None = None
        self.notes: list[str] = []  # for the warnings of this call
        self._has_begun = False

    @classmethod
    @contextmanager
    def open(cls, kind: str, whole: Settings, ranks: Ranks, progress: bool) -> Iterator["Folder"]:
        """Without an output, it is a temporary one. A signal waits for the work to look at it."""
        if not whole.output and ranks.size > 1:
            raise InputError(f"a {kind} on several ranks needs an output folder that all can read")
        with deferred_interrupts() as interrupt, time_limit(whole.max_time), ExitStack() as stack:
            path = Path(whole.output or stack.enter_context(TemporaryDirectory())).expanduser()
            yield cls(path, kind, whole, ranks, progress, interrupt)

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Work that is abandoned ends the study with what it has, once it has an index."""
        try:
            yield
        except (KeyboardInterrupt, OutOfTimeError) as error:
            is_late = isinstance(error, OutOfTimeError)
            # All ranks learn that time is up, but an interrupt reaches one alone.
            if not ((is_late or self.ranks.size == 1) and self.on_any_rank(self._has_begun)):
                raise
            self.stop = "out of time" if is_late else "interrupted"

    def abandonable(self) -> AbstractContextManager[object]:
        """For work that saves nothing, such as an SCF. Ranks can only stop together, after it."""
        if self.ranks.size > 1:
            return nullcontext()
        if self._interrupt.is_set():
            raise KeyboardInterrupt
        return interruptible()

    def on_any_rank(self, holds: bool) -> bool:
        return any(each for (each,) in self.ranks.gather_numbers([holds]))

    def has_stopped(self) -> bool:
        """Every rank must ask. Each has its own signals and clock."""
        if self.on_any_rank(self._interrupt.is_set()):
            self.stop = "interrupted"
        elif self.on_any_rank(time_left() <= 0):
            self.stop = "out of time"
        return self.stop is not None

    def earlier_index(self, files_of: Callable[[Any], list[str]]) -> tuple[Any, list[str]]:
        """With the run files that it names. Both are empty for a new folder."""
        if (found := kind_of(self.path)) not in (None, self._kind):
            raise InputError(f"{self.path} holds a {found}: choose another folder")
        try:
            if found:
                with reading_index(self.path, self._kind) as index:
                    return index, [Path(file).name for file in files_of(index)]
        except InputError:
            if not self.overwrites:
                raise
        return {}, []

    def write_index(self, index: Mapping[str, Any]) -> None:
        """For rank 0."""
        write_index(self.path, self._kind, index)
        self._has_begun = True

    def wait_for_all(self) -> None:
        self.ranks.gather_numbers([0])

    def clear(self, files: Iterable[str]) -> None:
        """For rank 0: removes those that are run files, or none if one is being written."""
        paths = [path for file in files if is_run_file(path := self.path / file)]
        for path in paths:
            Output.existing(path).release()
        for path in paths:
            path.unlink()

    def say(self, text: str) -> None:
        if self._progress and self.ranks.rank == 0:
            with suppress(OSError):  # a closed pipe must not end a run
                stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
                print(printable(text), file=stream, flush=True)

    def require_alike(self, member: Member, file: str) -> System:
        """For rank 0. That run must be of the member's model, and if it is its own, of its task.

        Returns that run's system.
        """
        assert member.system is not None
        with RunFile.open(path := self.path / file) as opened:
            stored, system = opened.snapshot().settings, opened.system()
        *_, wanted = session.read_request(None, member.options)
        if not _is_same_model(system, member.system) or (
            file == member.file and not is_same_task(system, member.system, wanted.states)
        ):
            raise InputError(f"{path} is a run of another system or state: {ADVICE}")
        _require_same_run(path, stored, wanted)
        return system

    def unusable(self, member: Member, is_listed: bool, may_change: bool = False) -> str | None:
        """For rank 0: why the run file that is there must make way for a new run, if it must.

        Only one that the index lists may, and only if it seems to be the member's or the member
        `may_change`. Any other that cannot be used is refused.
        """
        if not (path := self.path / member.file).exists():
            return None
        if is_listed and is_damaged(path):
            return DAMAGED
        assert member.system is not None
        with suppress(InputError) if may_change else nullcontext():
            if has_same_answer(self.require_alike(member, member.file), member.system):
                return None
        if not is_listed:
            raise InputError(f"{path} is a run of another Hamiltonian: {ADVICE}")
        return SUPERSEDED

    def make_way(self, member: Member, reason: str) -> None:
        """For rank 0."""
        aside = set_aside(path := self.path / member.file, reason)
        cause = "damaged" if reason == DAMAGED else "a run of other integrals, options or state"
        self.notes.append(f"{path} was {cause}, so it starts again. {aside.name} is the old file.")
        self.say(self.notes[-1])

    def may_publish(self, name: str, is_ours: Recognise, warnings: list[str]) -> bool:
        """A table or picture that the user has changed since the last call is left alone."""
        if is_kept := is_foreign(path := self.path / name, is_ours) and not self.overwrites:
            warnings.append(f"{path} is not as gpuqmc wrote it, so it was not updated.")
        return not is_kept

    def _has_file(self, member: Member) -> bool:
        return bool(self.ranks.gather_numbers([(self.path / member.file).exists()])[0][0])

    def stored(self, member: Member) -> Result | None:
        return Result(read_snapshot(self.path / member.file)) if self._has_file(member) else None

    def run(
        self,
        member: Member,
        accuracy: float | None,
        heading: str,
        steered: Callable[[Watch], Watch] = lambda watch: watch,
    ) -> Result:
        """Starts it, or goes on with it. None keeps the end that its options set."""
        self.say(heading)
        path, watch = self.path / member.file, steered(watch_for(self._progress))
        given: dict[str, Any] = {"accuracy": accuracy} if accuracy else {}
        with self.abandonable():
            if self._has_file(member):
                given |= {name: member.options.get(name) for name in LAUNCH}
                snapshot = session.run_stored(path, given, self.ranks, watch)
            else:
                system: Any = member.system
                given = member.options | given | {"output": path}
                snapshot = session.run_new(
                    None, given, self.ranks, watch, load=lambda *_: system, aim=member.aim
                )
        member.system = None
        self.wait_for_all()  # so that rank 0 has saved
        if snapshot.facts.status == "out of time":
            self.stop = snapshot.facts.status
        return Result(snapshot)

    def go_on(self, member: Member, wanted: Settings, heading: str) -> Result:
        """A run that has ended is left as it is, unless more is now asked of it."""
        result = self.stored(member)
        asked = None if wanted.work_limit else wanted.accuracy
        had: Any = result.provenance["options"]["accuracy"] if result else None
        if result is None or result.status in (*STOPPED, "out of memory"):
            return self.run(member, None if asked == had else asked, heading)
        if asked and result.status != "exact" and (asked < had or result.status == "gave up"):
            return self.run(member, asked, heading)
        return result
