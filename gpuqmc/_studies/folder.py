"""A folder of run files that belong together, with an index that says how."""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

import numpy as np

from gpuqmc._errors import InputError, RunError, printable
from gpuqmc._hamiltonian.system import System
from gpuqmc._options import outline
from gpuqmc._options.basis import parse_basis, with_paths
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._report.progress import watch_for
from gpuqmc._report.reaction_result import STOPPED
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.checkpoints import Output
from gpuqmc._runs.description import describe
from gpuqmc._runs.run_file import RunFile, is_run_file, read_snapshot

KINDS, FORMAT = ("reaction", "curve"), 1
LAUNCH = ("backend", "threads", "checkpoint_seconds", outline.KEYWORD)
OF_THE_WHOLE = ("accuracy", "max_time", "output", "overwrite")
_MAY_DIFFER = (*LAUNCH, *OF_THE_WHOLE, "generator")


@dataclass
class Member:
    """One run of a folder."""

    file: str
    options: dict[str, Any]  # as for `run`
    system: System | None = None  # rank 0 has it, until its run has begun
    aim: int = 0  # the size of rung that a similar system has needed


def kind_of(path: Path) -> str | None:
    return next((kind for kind in KINDS if (path / f"{kind}.json").is_file()), None)


@contextmanager
def reading_index(path: Path, kind: str) -> Iterator[dict[str, Any]]:
    file = path / f"{kind}.json"
    try:
        index = json.loads(file.read_bytes())
        if index["format"] != FORMAT:
            raise InputError(f"{file} has format {index['format']}: open it with a newer gpuqmc")
        yield index
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{file} is damaged ({error})") from None


def stored_result(path: Path, file: str | None, is_kept: bool = True) -> Result | None:
    if file is None or not (path := path / Path(file).name).exists():
        return None
    found = read_snapshot(path)
    return Result(
        found if is_kept else replace(found, settings=replace(found.settings, output=None))
    )


def repeatable(source: Any, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """A call as JSON, to be made again from any directory. None if it holds a PySCF object."""

    def with_basis(given: Mapping[str, Any]) -> Mapping[str, Any]:
        if given.get("basis") is None:
            return given
        return {**given, "basis": with_paths(parse_basis("basis", given["basis"]), anchored)}

    def anchored(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [anchored(each) for each in value]
        if isinstance(value, Mapping):
            return {**with_basis(value), "system": anchored(value.get("system"))}
        is_name = isinstance(value, str | os.PathLike)
        name = os.path.expanduser(value) if is_name else ""  # noqa: PTH111 (never raises)
        return str(Path(name).absolute()) if os.path.isfile(name) else value  # noqa: PTH113

    forgotten = (*LAUNCH, "max_time", "output", "overwrite")
    kept = {k: v for k, v in options.items() if k not in forgotten and v is not None}
    try:
        return dict(
            json.loads(json.dumps({"source": anchored(source), "options": with_basis(kept)}))
        )
    except TypeError:
        return None


def _is_same_system(stored: System, system: System) -> bool:
    ours, theirs = describe(stored), describe(system)
    keys = ("sha256", "ecp", "charge", "frozen", "electrons", "orbitals")
    energies = [each.energy_of(each.reference) for each in (stored, system)]
    # The reference energy tells any other geometry or basis.
    return (
        all(ours[key] == theirs[key] for key in keys)
        and (stored.electrons, stored.irrep) == (system.electrons, system.irrep)
        and len({each.term.multiplicity for each in (stored, system)} - {None}) < 2
        and abs(energies[0] - energies[1]) < 1e-6
    )


class Folder:
    """Its members share the time limit, which counts from the start of the first run."""

    def __init__(
        self, path: Path, kind: str, whole: Settings, ranks: Ranks, progress: bool
    ) -> None:
        self.path, self.ranks, self._kind, self._whole = path, ranks, kind, whole
        self._progress, self._started = progress, 0.0
        self.has_stopped = False

    @classmethod
    @contextmanager
    def open(cls, kind: str, whole: Settings, ranks: Ranks, progress: bool) -> Iterator["Folder"]:
        """Without an output, it is a temporary one."""
        if whole.output:
            yield cls(Path(whole.output).expanduser(), kind, whole, ranks, progress)
            return
        if ranks.size > 1:
            raise InputError(f"a {kind} on several ranks needs an output folder that all can read")
        with TemporaryDirectory() as scratch:
            yield cls(Path(scratch), kind, whole, ranks, progress)

    def earlier_index(self) -> dict[str, Any]:
        """Empty for a new folder."""
        if (found := kind_of(self.path)) not in (None, self._kind):
            raise InputError(f"{self.path} holds a {found}: choose another folder")
        try:
            if found:
                with reading_index(self.path, self._kind) as index:
                    return index
        except InputError:
            if not self._whole.overwrite:
                raise
        return {}

    def wait_for_all(self) -> None:
        self.ranks.gather_numbers([0])

    def clear(self, files: Iterable[str]) -> bool:
        """For rank 0: removes these run files, if the user has asked to overwrite them."""
        for path in (self.path / file for file in files):
            if self._whole.overwrite and is_run_file(path):
                output = Output.existing(path)  # refused while another run writes to it
                try:
                    path.unlink()
                finally:
                    output.release()
        return self._whole.overwrite

    def write_index(self, index: Mapping[str, Any]) -> None:
        """For rank 0. A kill at any moment leaves a whole index."""
        file = self.path / f"{self._kind}.json"
        partial = file.with_suffix(f".{os.getpid()}.partial")
        try:
            self.path.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {self.path}: {error.strerror}") from None
        try:
            partial.write_text(json.dumps({"format": FORMAT, **index}, indent=1))
            partial.replace(file)
        except OSError as error:
            raise RunError(f"cannot write {file}: {error.strerror}") from None

    def say(self, text: str) -> None:
        if self._progress and self.ranks.rank == 0:
            with suppress(OSError):  # a closed pipe must not end a run
                stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
                print(printable(text), file=stream, flush=True)

    def admit(self, member: Member) -> None:
        """For rank 0. A run file that is there must be this member's."""
        path = self.path / member.file
        if not path.exists():
            return
        assert member.system is not None
        with RunFile.open(path) as file:
            stored, system = file.snapshot().settings, file.system()
        advice = "choose another folder, or ask to overwrite this one"
        if not _is_same_system(system, member.system):
            raise InputError(f"{path} is a run of another system or state: {advice}")
        *_, wanted = session.read_request(None, member.options)
        if (stored.accuracy is None) != (wanted.accuracy is None):
            kind = "to an accuracy" if stored.accuracy else "at a set population"
            raise InputError(f"{path} is a run {kind}: {advice}")
        ends = ("steps", "target_error")
        names = ("seed", "states", "density_matrices") if wanted.accuracy else Settings.names()
        for name in names:
            if name not in _MAY_DIFFER and getattr(stored, name) != getattr(wanted, name):
                advice = f"resume that file, {advice}" if name in ends else advice
                raise InputError(f"{path} was run with another {name}: {advice}")

    def stored(self, member: Member) -> Result | None:
        is_there = self.ranks.gather_numbers([(self.path / member.file).exists()])[0][0]
        return stored_result(self.path, member.file) if is_there else None

    def _time_left(self) -> float | None:
        """By rank 0's clock, so that all agree."""
        if self._whole.max_time is None:
            return None
        self._started = self._started or monotonic()
        spent = float(self.ranks.broadcast(np.array([monotonic() - self._started]))[0])
        return max(self._whole.max_time - spent, 1e-9)

    def run(self, member: Member, accuracy: float | None, heading: str) -> Result:
        """Starts it, or goes on with it. None keeps the end that its options set."""
        self.say(heading)
        path, watch = self.path / member.file, watch_for(self._progress)
        given: dict[str, Any] = {"accuracy": accuracy, "max_time": self._time_left()}
        if self.ranks.gather_numbers([path.exists()])[0][0]:
            given |= {name: member.options.get(name) for name in LAUNCH}
            snapshot = session.run_stored(path, given, self.ranks, watch)
        else:
            given = member.options | {k: v for k, v in given.items() if v} | {"output": path}
            system: Any = member.system
            snapshot = session.run_new(
                None, given, self.ranks, watch, load=lambda *_: system, aim=member.aim
            )
        member.system = None
        self.wait_for_all()  # so that rank 0 has saved
        left = self._time_left()
        self.has_stopped = snapshot.facts.status in STOPPED or (left is not None and left <= 1e-9)
        return Result(snapshot)
