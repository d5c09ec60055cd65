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

from gpuqmc._dynamics.replica import Replica
from gpuqmc._dynamics.simulation import Simulation
from gpuqmc._dynamics.state import Climb, State
from gpuqmc._dynamics.subspaces import Subspaces
from gpuqmc._dynamics.time_step import TimeStep
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.storage import read_system, write_system
from gpuqmc._hamiltonian.system import System, Term
from gpuqmc._options.settings import Settings
from gpuqmc._runs.snapshot import Clock, Facts, Snapshot
from gpuqmc._statistics.bound import Decay, Rung
from gpuqmc._statistics.history import History
from gpuqmc._versions import versions

FORMAT_VERSION = 2
_UNREADABLE = OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError
PIECE = 2**20  # rows that are on the host at once


def _dataset(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    """With a checksum on each chunk."""
    if 0 in shape:
        return group.create_dataset(name, shape, dtype)
    chunks = (min(shape[0], 2**15), *shape[1:]) if len(shape) <= 2 else True
    return group.create_dataset(name, shape, dtype, chunks=chunks, fletcher32=True)


def _put(group: h5py.Group, name: str, array: np.ndarray) -> None:
    _dataset(group, name, array.shape, array.dtype)[...] = array


def write(file: h5py.File | None, simulation: Simulation, snapshot: Snapshot) -> None:
    """Every rank calls this. Rank 0 has the file, and the others send it their walkers."""
    if file is not None:
        file.attrs["format_version"] = FORMAT_VERSION
        write_system(file.create_group("system"), simulation.model.given)
        _put(file, "core/keys", simulation.subspaces.core.keys)
    _write_state(file, simulation, snapshot)
    for number, each in enumerate(zip(simulation.excited, snapshot.excited, strict=True), 1):
        _write_state(None if file is None else file.create_group(f"states/{number}"), *each)


def _write_state(file: h5py.Group | None, simulation: Simulation, snapshot: Snapshot) -> None:
    groups = {
        "density": snapshot.density,
        "ladder": simulation.ladder_arrays(),
        "mean_weights": snapshot.mean_weights,
        **{f"transitions/{k}": arrays for k, arrays in enumerate(snapshot.transitions)},
    }
    if file is not None:
        parts = ("settings", "state", "clock", "facts")
        record = {name: asdict(getattr(snapshot, name)) for name in parts}
        record["versions"] = versions()
        _put(file, "record", np.frombuffer(json.dumps(record).encode(), np.uint8))
        _put(file, "history", snapshot.history)
        subspaces = simulation.subspaces
        _put(file, "trial/keys", subspaces.trial.keys)
        _put(file, "trial/coefficients", subspaces.coefficients)
        for group, arrays in groups.items():
            for name, array in arrays.items():
                _put(file, f"{group}/{name}", array)
    for number, replica in enumerate(simulation.replicas):
        for name, path in replica.walkers.stored_columns().items():
            column = replica.context[path]
            pieces = simulation.ranks.stream_to_root(replica.walkers.pieces(name, PIECE), column)
            if file is not None:
                shape = (snapshot.facts.determinants[number], *column.shape[1:])
                dataset, start = _dataset(file, f"replicas/{number}/{name}", shape, column.dtype), 0
                for piece in pieces:
                    dataset[start : start + len(piece)] = piece
                    start += len(piece)


def _arrays(group: h5py.Group, name: str) -> dict[str, np.ndarray]:
    return {key: dataset[()] for key, dataset in group[name].items()} if name in group else {}


def _snapshot_of_state(group: h5py.Group) -> Snapshot:
    record = json.loads(group["record"][()].tobytes())
    state = record["state"] | {"time_step": TimeStep(**record["state"]["time_step"])}
    if climb := state.get("climb"):
        rungs = [Rung(**rung | {"decay": Decay(**rung["decay"])}) for rung in climb["rungs"]]
        state["climb"] = Climb(**climb | {"rungs": rungs})
    if term := state.get("term"):
        state["term"] = Term(**term)
    lower = range(len(group["transitions"]) if "transitions" in group else 0)
    return Snapshot(
        Settings(**record["settings"]),
        State(**state),
        Clock(**record["clock"]),
        Facts(**record["facts"]),
        group["history"][()],
        _arrays(group, "density"),
        _arrays(group, "mean_weights"),
        tuple(_arrays(group, f"transitions/{number}") for number in lower),
    )


def _refusal(path: Path, error: Exception, verdict: str) -> InputError:
    """The system's own errors say nothing of the file, except a seek to an impossible place."""
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return InputError(f"cannot read {path}: {os.strerror(error.errno)}")
    if "already open for write" in str(error):
        return InputError(f"cannot read {path}: another program has it open for writing")
    return InputError(f"{path} is {verdict} ({error})")


class RunFile:
    """An open run file."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file
        with self._reading():
            if "record" not in file or "format_version" not in file.attrs:
                raise InputError(f"{path} is not a gpuqmc run file")
            if not 1 <= (found := int(file.attrs["format_version"])) <= FORMAT_VERSION:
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

    def snapshot(self) -> Snapshot:
        with self._reading():
            first = _snapshot_of_state(self._file)
            others = (self._file[f"states/{number}"] for number in range(1, first.settings.states))
            return replace(first, excited=tuple(map(_snapshot_of_state, others)))

    def system(self) -> System:
        with self._reading():
            return read_system(self._file["system"])

    def restore(self, simulation: Simulation, snapshot: Snapshot) -> None:
        """Fills a simulation that has no walkers yet."""
        self._restore_state(self._file, simulation, snapshot, core_of=None)
        for number, each in enumerate(zip(simulation.excited, snapshot.excited, strict=True), 1):
            self._restore_state(self._file[f"states/{number}"], *each, core_of=simulation)

    def _restore_state(
        self,
        group: h5py.Group,
        simulation: Simulation,
        snapshot: Snapshot,
        core_of: Simulation | None,
    ) -> None:
        state = simulation.state = snapshot.state
        simulation.history, count = History(snapshot.history), len(simulation.replicas)
        if simulation.settings.accuracy is None:  # a run that leaves its ladder may drop a replica
            state.climb, state.populations = None, state.populations[:count]
        for number, replica in enumerate(simulation.replicas):
            self._load_walkers(group, replica, number)
            if list(replica.digests()) != snapshot.facts.digests[number]:
                raise InputError(f"{self.path} is damaged (its walkers fail their checksum)")
        with self._reading():
            core, trial = self._file["core/keys"][()], group["trial/keys"][()]
            coefficients, of_ladder = group["trial/coefficients"][()], _arrays(group, "ladder")
        model = simulation.model
        subspaces = Subspaces(model.from_keys(core), model.from_keys(trial), coefficients)
        simulation.adopt(subspaces, core_of)
        simulation.mean_weights.restore(snapshot.mean_weights)
        for transition, arrays in zip(simulation.transitions, snapshot.transitions, strict=True):
            transition.restore(arrays)
        if simulation.density:
            simulation.density.restore(snapshot.density, snapshot.density["history"])
        if state.climb:
            with self._reading():
                simulation.restore_ladder(of_ladder)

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
                piece = {name: group[name][rows] for name in walkers.stored_columns()}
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
