"""The HDF5 run file: its layout (see docs/run-files.md), and reading it back."""

import errno
import json
import os
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._dynamics.guides.own_state import OwnState
from gpuqmc._dynamics.run import Run
from gpuqmc._dynamics.state import Climb, Cut, Scheme, State
from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.saved import Arrays
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._dynamics.step.time_step import TimeStep
from gpuqmc._errors import DamagedFileError, InputError
from gpuqmc._hamiltonian.storage import new_dataset, put_array, read_system, write_system
from gpuqmc._hamiltonian.system import System, Term
from gpuqmc._options import outline
from gpuqmc._options.settings import Settings
from gpuqmc._runs.migrations import FORMAT_VERSION, linked_rung_from, stored_group, upgraded
from gpuqmc._runs.plan import Plan
from gpuqmc._runs.snapshot import Clock, Facts, Snapshot
from gpuqmc._statistics.bound import Rung
from gpuqmc._statistics.decay import Decay
from gpuqmc._versions import versions

_UNREADABLE = OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError
PIECE = 2**20  # rows that are on the host at once


def write(file: h5py.File | None, run: Run, snapshot: Snapshot) -> None:
    """Every rank calls this. Rank 0 has the file, and the others send it their walkers."""
    if file is not None:
        file.attrs["format_version"] = FORMAT_VERSION
        write_system(file.create_group("system"), run.system)
    for number, of_state in enumerate((snapshot, *snapshot.excited)):
        group = None if file is None else file.require_group(_place_of(number))
        _write_state(group, run, number, of_state)


def _place_of(state: int) -> str:
    return f"states/{state}" if state else "/"


def _write_record(group: h5py.Group, snapshot: Snapshot) -> None:
    parts = ("settings", "state", "clock", "facts")
    record = {name: asdict(getattr(snapshot, name)) for name in parts}
    del record["settings"][outline.KEYWORD]
    text = json.dumps(record | {"versions": versions(), "reported": list(snapshot.arrays)})
    put_array(group, "record", np.frombuffer(text.encode(), np.uint8))


def _write_state(file: h5py.Group | None, run: Run, number: int, snapshot: Snapshot) -> None:
    if file is not None:
        _write_record(file, snapshot)
        subspaces, own = run.states[number].subspaces, run.states[number].own
        if own:
            replace(own, pilot=None).write(file.create_group("own"))
        if own or number == 0:  # other states share the first one's
            put_array(file, "core/keys", subspaces.core.keys)
        put_array(file, "trial/keys", subspaces.trial.keys)
        put_array(file, "trial/coefficients", subspaces.coefficients)
    for group, part in run.saved_parts(number).items():
        for name, array in (snapshot.arrays[group] if part.is_reported else part.arrays()).items():
            if file is not None:
                put_array(file, f"{group}/{name}".removeprefix("./"), array)
    for k, replica in enumerate(run.states[number].replicas):
        for name, stored in replica.walkers.stored.items():
            column = replica.context[stored.path]
            pieces = run.ranks.stream_to_root(replica.walkers.pieces(name, PIECE), column)
            if file is not None:
                shape = (snapshot.facts.determinants[k], *stored.shape)
                dataset, start = new_dataset(file, f"replicas/{k}/{name}", shape, stored.dtype), 0
                for piece in pieces:
                    dataset[start : start + len(piece)] = piece
                    start += len(piece)


def _rung_from(fields: dict[str, Any]) -> Any:
    if "links" in fields:
        return linked_rung_from(fields)
    return Rung(decay=Decay(**fields.pop("decay")), **fields)


def _state_from(fields: dict[str, Any]) -> State:
    if climb := fields.get("climb"):
        if cut := climb.get("cut"):
            climb["cut"] = Cut(**cut | {"rung": _rung_from(cut["rung"])})
        fields["climb"] = Climb(**climb | {"rungs": list(map(_rung_from, climb["rungs"]))})
    for name, kind in (("scheme", Scheme), ("time_step", TimeStep), ("term", Term)):
        fields[name] = fields.get(name) and kind(**fields[name])
    return State(**fields)


def _refusal(path: Path, error: Exception, verdict: str) -> InputError:
    """The system's own errors say nothing of the file, except a seek to an impossible place."""
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return InputError(f"cannot read {path}: {os.strerror(error.errno)}")
    if "already open for write" in str(error):
        return InputError(f"cannot read {path}: another program has it open for writing")
    return DamagedFileError(f"{path} is {verdict} ({error})")


class RunFile:
    """An open run file."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file
        with self._reading():
            if "record" not in file or "format_version" not in file.attrs:
                raise InputError(f"{path} is not a gpuqmc run file")
            self._version = found = int(file.attrs["format_version"])
            if not 1 <= found <= FORMAT_VERSION:
                raise InputError(f"{path} has format {found}: open it with a newer gpuqmc")

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator["RunFile"]:
        if not path.is_file():
            raise InputError(f"there is no run file {path}")
        # A checkpoint replaces the file, and never changes it, so readers need no lock. Through
        # Python's own file, HDF5 does not confuse this with another handle in the process.
        with ExitStack() as stack:
            try:
                file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))
            except _UNREADABLE as error:
                raise _refusal(path, error, "damaged, or is not a gpuqmc run file") from None
            yield cls(path, file)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _UNREADABLE as error:
            raise _refusal(self.path, error, "damaged") from None

    @property
    def is_of_older_release(self) -> bool:
        return self._version < FORMAT_VERSION

    def verify(self) -> None:
        """Reads all of it, so that every checksum is tested."""

        def read(_name: str, item: h5py.Group | h5py.Dataset) -> None:
            if isinstance(item, h5py.Dataset) and item.chunks:
                for chunk in item.iter_chunks():
                    item[chunk]

        with self._reading():
            self._file.visititems(read)

    def snapshot(self) -> Snapshot:
        with self._reading():
            first = self._snapshot_of(0)
            others = map(self._snapshot_of, range(1, first.settings.states))
            return replace(first, excited=tuple(others))

    def _snapshot_of(self, number: int) -> Snapshot:
        group = self._file[_place_of(number)]
        record = upgraded(json.loads(group["record"][()].tobytes()), self._version)
        return Snapshot(
            Settings(**record["settings"]),
            _state_from(record["state"]),
            Clock(**record["clock"]),
            Facts(**record["facts"]),
            {name: self._arrays(group, name) for name in record["reported"]},
        )

    def _arrays(self, of_state: h5py.Group, part: str) -> Arrays:
        if part == ".":
            return {"history": of_state["history"][()]}
        name = stored_group(part, self._version)
        return {key: data[()] for key, data in of_state[name].items()} if name in of_state else {}

    def system(self) -> System:
        with self._reading():
            return read_system(self._file["system"])

    def plan(self, settings: Settings, scheme: Scheme) -> Plan:
        with self._reading():
            system, arrays = self.system(), self._arrays(self._file, "shift")
            if "own" not in self._file:
                guide = Guide.from_arrays(arrays, system) if arrays else None
                return Plan(system, settings, scheme, guide)
            groups = (self._file[_place_of(number)]["own"] for number in range(settings.states))
            return Plan(system, settings, scheme, own=tuple(map(OwnState.read, groups)))

    def aim(self) -> int:
        """The size of rung that a similar system had needed, or 0."""
        with self._reading():
            return int(self._file["ladder/aim"][0]) if "ladder/aim" in self._file else 0

    def copy_to(self, file: h5py.File, snapshot: Snapshot) -> None:
        """With the records of this snapshot, which is of the same step."""
        file.attrs.update(self._file.attrs)
        for name in self._file:
            self._file.copy(name, file)
        for number, of_state in enumerate((snapshot, *snapshot.excited)):
            del file[_place_of(number)]["record"]
            _write_record(file[_place_of(number)], of_state)

    def restore(self, run: Run, snapshot: Snapshot) -> None:
        """Fills a run that has no walkers yet."""
        for number, stored in enumerate((snapshot, *snapshot.excited)):
            each, state, count = run.states[number], stored.state, run.scheme.replicas
            each.state, state.scheme = state, run.scheme
            if not each.own:
                state.time_step = snapshot.state.time_step
            if not run.ladders:  # a run that leaves its ladder may drop a replica
                state.climb = None
                del state.populations[count:], state.shifts[count:]
            self._restore_state(run, number, stored)

    def _restore_state(self, run: Run, number: int, stored: Snapshot) -> None:
        each, group, parts = (
            run.states[number],
            self._file[_place_of(number)],
            run.saved_parts(number),
        )
        for k, replica in enumerate(each.replicas):
            self._load_walkers(group, replica, k)
            if list(replica.digests()) != stored.facts.digests[k]:
                raise InputError(f"{self.path} is damaged (its walkers fail their checksum)")
        with self._reading():
            keys = (group if each.own else self._file)["core/keys"][()], group["trial/keys"][()]
            coefficients = group["trial/coefficients"][()]
        core, trial = map(each.model.from_keys, keys)
        each.adopt(Subspaces(core, trial, coefficients), run.first)
        with self._reading():
            for name, part in parts.items():
                part.restore(stored.arrays.get(name) or self._arrays(group, name))

    def _load_walkers(self, of_state: h5py.Group, replica: Replica, number: int) -> None:
        """Rows are in order of hash, so each rank's are one slice, however many wrote them."""
        ranks, walkers = replica.ranks, replica.walkers
        with self._reading():
            group = of_state[f"replicas/{number}"]
            begin, end = (
                bisect_left(group["hashes"], ranks.first_hash(rank), key=int)
                for rank in (ranks.rank, ranks.rank + 1)
            )
        walkers.reserve(end - begin)
        for start in range(begin, end, PIECE):
            rows = slice(start, min(start + PIECE, end))
            with self._reading():
                piece = {name: group[name][rows] for name in walkers.stored}
            walkers.append(piece)
        walkers.reindex(walkers.count)


def is_run_file(path: Path) -> bool:
    with suppress(OSError, ValueError, InputError), RunFile.open(path):
        return True
    return False


def read_snapshot(path: Path) -> Snapshot:
    with RunFile.open(path) as file:
        stored = file.snapshot()
    return replace(stored, settings=replace(stored.settings, output=str(path)))
