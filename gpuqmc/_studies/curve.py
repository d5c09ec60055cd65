"""Runs each frame of a path of geometries."""

import hashlib
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from gpuqmc._errors import InputError, OutOfTimeError, RunError, naming_memory
from gpuqmc._hamiltonian.origin import Atom
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.formats import Format, format_of, is_geometry_text
from gpuqmc._readers.frames import Frame, split_frames
from gpuqmc._readers.provenance import origin_of_molecule
from gpuqmc._readers.text import read_small_text
from gpuqmc._readers.xyz import parse_geometry
from gpuqmc._report.comparable import check_comparable
from gpuqmc._report.curve_result import Curve
from gpuqmc._report.place import Place
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.description import describe
from gpuqmc._studies import old_defaults
from gpuqmc._studies.coordinate import coordinate_of
from gpuqmc._studies.curve_folder import Listing, publish, read_curve
from gpuqmc._studies.folder import Folder, Member
from gpuqmc._studies.following import Follower
from gpuqmc._studies.index import repeatable


def _as_frame(source: Any, number: int) -> Any:
    """An item of a list. What is not a geometry stays as it is."""
    if isinstance(source, str) and is_geometry_text(source):
        return Frame(f"frame {number}", source)
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))  # noqa: PTH111 (never raises)
        if format_of(path) is Format.GEOMETRY:
            return Frame(os.fspath(source), read_small_text(path))
    return source


def _frames(source: Any) -> tuple[str, list[Any]]:
    if isinstance(source, str) and is_geometry_text(source):
        name, frames = "geometry", list[Any](split_frames("geometry", source))
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        frames = list(split_frames(name, read_small_text(Path(source).expanduser())))
    elif isinstance(source, Iterable) and not isinstance(source, Mapping):
        name, frames = "curve", [_as_frame(each, k) for k, each in enumerate(source, 1)]
    else:
        raise InputError("a curve is an xyz file of several frames, or a list of systems")
    if len(frames) < 2:
        raise InputError(f"{name}: a curve needs two frames or more; one geometry is for 'run'")
    return name, frames


def _geometry(frame: Any, unit: str) -> tuple[Sequence[Atom], str]:
    """Its atoms, if it names any, and its comment."""
    if isinstance(frame, Frame):
        found = parse_geometry(frame.name, frame.text, unit, frame.first_line)
        return found.atoms, found.comment.strip()
    return origin_of_molecule(frame.mol).atoms if hasattr(frame, "mol") else (), ""


def _keys(geometries: Sequence[Sequence[Atom]]) -> list[str]:
    keys, seen = [], Counter[str]()
    for atoms in geometries:
        digest = hashlib.sha256(repr(list(atoms)).encode()).hexdigest()[:16]
        keys.append(f"{digest}-{seen[digest]}")
        seen[digest] += 1
    return keys


class _Loader:
    """Rank 0's part: it loads the frames in turn."""

    def __init__(
        self, folder: Folder, listing: Listing, follower: Follower, begin: Callable[[Member], None]
    ) -> None:
        self._folder, self._listing, self._follower, self._begin = folder, listing, follower, begin
        self._model: dict[str, Any] = {}

    def load(self, key: str, frame: Any, place: Place, member: Member) -> None:
        """One frame that cannot be loaded does not cost the others."""
        try:
            with self._folder.abandonable(), naming_memory():
                member.system = self._follower.load(frame, place)
        except (InputError, RunError) as error:
            if not self._model or isinstance(error, OutOfTimeError):
                raise
            place.changes, place.failure = [], f"not run: {error}"
            self._listing.leave_out(key)
        else:
            if not self._model:
                self._begin(member)
                self._model = describe(member.system) | {"system": "the first frame"}
            check_comparable([(1, describe(member.system)), (-1, self._model)])
            self._listing.admit(key, member)
        for news in [*place.changes, *filter(None, [place.failure])]:
            self._folder.say(f"Frame {place.frame}: {news}")


def _size_needed(point: Result, whole: Settings) -> int:
    """By a point's ladder: its first rung that was enough, less part of what it spared.

    0 if none was. A run with a work limit needs its low rungs, to have a bound when it gives up.
    """
    if whole.accuracy is None or whole.work_limit or whole.states > 1:
        return 0
    for rung in point.to_dict().get("rungs", []):
        if rung["uncertainty"] is not None and rung["uncertainty"] <= whole.accuracy:
            return round(float(rung["core_size"]) * math.sqrt(rung["uncertainty"] / whole.accuracy))
    return 0


def _run_point(folder: Folder, member: Member, whole: Settings, place: Place, frames: int) -> int:
    """Returns the next point's aim. A later point that fails does not cost the others."""
    try:
        point = folder.go_on(member, whole, f"Frame {place.frame} of {frames}")
    except (InputError, RunError) as error:
        # One rank may fail alone, and the others then cannot go on.
        if place.frame == 1 or folder.ranks.size > 1 or isinstance(error, OutOfTimeError):
            raise
        place.failure = f"failed: {error}"
        folder.say(f"Frame {place.frame}: {place.failure}")
        return member.aim
    return _size_needed(point, whole)


def run_curve(
    given: Any,
    given_options: Mapping[str, Any],
    ranks: Ranks,
    progress: bool,
    default_output: str | None = None,
) -> Curve:
    source, options = session.with_job(given, given_options)
    _, system_options, whole = session.read_request(None, {"output": default_output} | options)
    if is_old := old_defaults.has_old_defaults("curve", whole):
        options = old_defaults.with_old_defaults(options)
        *_, whole = session.read_request(None, {"output": default_output} | options)
    options = {k: v for k, v in options.items() if k not in ("output", "overwrite", "max_time")}
    name, frames = _frames(source)
    unit = system_options.unit or "angstrom"
    geometries, comments = zip(*(_geometry(frame, unit) for frame in frames), strict=True)
    for number, atoms in enumerate(geometries, 1):
        if sorted(e for e, _ in atoms) != sorted(e for e, _ in geometries[0]):
            raise InputError(f"{name}: frame {number} has other atoms than the first")
    places = {key: Place(k + 1, k + 1, comments[k]) for k, key in enumerate(_keys(geometries))}
    call = repeatable(given, given_options)
    heading = {
        "name": Path(name).name,
        "accuracy": whole.accuracy,
        "call": call,
        old_defaults.KEY: is_old,
    }
    follower = Follower(system_options, whole.states == 1 and system_options.reference is None)

    def begin(first: Member) -> None:
        """After the first frame has loaded, which refuses a molecule that is too large."""
        coordinate, values = coordinate_of(geometries, unit)
        listing.begin(first, heading | {"coordinate": coordinate}, values)

    with Folder.open("curve", whole, ranks, progress) as folder:
        listing = Listing(folder, places)
        loader, aim = _Loader(folder, listing, follower, begin), 0
        folder.wait_for_all()
        with folder.until_stopped():
            for frame, (key, place) in zip(frames, places.items(), strict=True):
                member = Member(listing.files[key], options, aim=aim)
                ranks.on_root(partial(loader.load, key, frame, place, member))
                if not ranks.gather_numbers([place.failure is not None])[0][0]:
                    aim = _run_point(folder, member, whole, place, len(frames))
                if folder.has_stopped():
                    break
        ranks.on_root(listing.write)
        # A geometry and the options fix a Hamiltonian. Any other source may have changed.
        doubtful = [
            key in listing.unchecked and not isinstance(frame, Frame)
            for key, frame in zip(places, frames, strict=True)
        ]
        left_out = compress(places, ranks.broadcast(np.array(doubtful)))
        found = read_curve(folder.path, whole.output, left_out)
        found.warnings += folder.notes
        if whole.output:
            ranks.on_root(partial(publish, found, folder))
        return found
