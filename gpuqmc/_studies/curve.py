"""Runs each frame of a path of geometries."""

import hashlib
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.origin import Atom
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.formats import Format, format_of
from gpuqmc._readers.frames import Frame, split_frames
from gpuqmc._readers.provenance import origin_of_molecule
from gpuqmc._readers.text import read_small_text
from gpuqmc._readers.xyz import parse_geometry
from gpuqmc._report.comparable import check_comparable
from gpuqmc._report.curve_result import Curve
from gpuqmc._report.place import Place
from gpuqmc._report.reaction_result import STOPPED
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.description import describe
from gpuqmc._studies.coordinate import coordinate_of
from gpuqmc._studies.folder import Folder, Member, reading_index, repeatable, stored_result
from gpuqmc._studies.following import Follower


def read_curve(path: Path, output: str | None) -> Curve:
    with reading_index(path, "curve") as index:
        frames = [
            (Place(**each["place"]), stored_result(path, each["file"], bool(output)))
            for each in index["frames"]
        ]
        return Curve(index["name"], index["coordinate"], frames, index["accuracy"], output)


def _as_frame(source: Any, number: int) -> Any:
    """An item of a list. What is not a geometry stays as it is."""
    if isinstance(source, str) and "\n" in source:
        return Frame(f"frame {number}", source)
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))  # noqa: PTH111 (never raises)
        if format_of(path) is Format.GEOMETRY:
            return Frame(os.fspath(source), read_small_text(path))
    return source


def _frames(source: Any) -> tuple[str, list[Any]]:
    if isinstance(source, str) and "\n" in source:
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
    keys: list[str] = []
    for atoms in geometries:
        digest = hashlib.sha256(repr(list(atoms)).encode()).hexdigest()[:16]
        keys.append(f"{digest}-{sum(key.startswith(digest) for key in keys)}")
    return keys


class _Path:
    """Rank 0's part: it loads the frames in turn, and keeps the index true."""

    def __init__(
        self, folder: Folder, follower: Follower, heading: dict[str, Any], places: dict[str, Place]
    ) -> None:
        self._folder, self._follower, self._heading = folder, follower, heading
        self._places, self._earlier = places, folder.earlier_index()
        # A geometry keeps its run file when frames are added or removed around it.
        self.files = {key: Path(file).name for key, file in self._earlier.get("files", {}).items()}
        free = (name for k in count(1) if (name := f"point-{k}.h5") not in self.files.values())
        for key in places:
            self.files[key] = self.files.get(key) or next(free)
        self._model: dict[str, Any] = {}
        self._known: set[str] = set()  # the frames whose files are known to be this curve's

    def _begin(self, first: dict[str, Any]) -> None:
        """Until it is their turn, the frames of an earlier call of the same kind stay listed."""
        self._model = first | {"system": "the first frame"}
        if self._folder.clear(self.files.values()):
            return
        if self._earlier.get("options") == first["options"]:
            for entry in self._earlier["frames"]:
                if entry["file"] and (place := self._places.get(entry["key"])):
                    self._known.add(entry["key"])
                    if place.frame > 1:
                        for name in ("overlap", "leading_weight", "changes"):
                            setattr(place, name, entry["place"][name])

    def load(self, key: str, frame: Any, member: Member) -> None:
        """One frame that cannot be loaded does not cost the others."""
        place = self._places[key]
        place.changes = []
        try:
            member.system = self._follower.load(frame, place)
        except InputError as error:
            if not self._model:
                raise
            place.failure = f"not run: {error}"
            self._known.discard(key)
        else:
            if not self._model:
                self._begin(describe(member.system))
            check_comparable([(1, describe(member.system)), (-1, self._model)])
            self._folder.admit(member)
            self._known.add(key)
        for news in [*place.changes, *filter(None, [place.failure])]:
            self._folder.say(f"Frame {place.frame}: {news}")
        frames = [
            {"key": k, "file": self.files[k] if k in self._known else None, "place": asdict(each)}
            for k, each in self._places.items()
        ]
        own = {"options": self._model["options"], "files": self.files, "frames": frames}
        self._folder.write_index(self._heading | own)


def _go_on(folder: Folder, member: Member, whole: Settings, heading: str) -> Result:
    """A point that has ended is left as it is, unless more is now asked of it."""
    result = folder.stored(member)
    asked = None if whole.work_limit else whole.accuracy
    had: Any = result.provenance["options"]["accuracy"] if result else None
    if result is None or result.status in (*STOPPED, "out of memory"):
        return folder.run(member, None if asked == had else asked, heading)
    if asked and result.status != "exact" and (asked < had or result.status == "gave up"):
        return folder.run(member, asked, heading)
    return result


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


def _publish(curve: Curve, folder: Path) -> None:
    curve.to_csv(folder / "curve.csv")
    if np.isfinite(curve.energies).any():
        curve.plot(folder / "curve.png")


def run_curve(
    given: Any,
    given_options: Mapping[str, Any],
    ranks: Ranks,
    progress: bool,
    default_output: str | None = None,
) -> Curve:
    source, options = session.with_job(given, given_options)
    _, system_options, whole = session.read_request(None, {"output": default_output} | options)
    options = {k: v for k, v in options.items() if k not in ("output", "overwrite", "max_time")}
    name, frames = _frames(source)
    unit = system_options.unit or "angstrom"
    geometries, comments = zip(*(_geometry(frame, unit) for frame in frames), strict=True)
    for number, atoms in enumerate(geometries, 1):
        if sorted(e for e, _ in atoms) != sorted(e for e, _ in geometries[0]):
            raise InputError(f"{name}: frame {number} has other atoms than the first")
    coordinate, values = coordinate_of(geometries, unit)
    places = {key: Place(k + 1, values[k], comments[k]) for k, key in enumerate(_keys(geometries))}
    call = repeatable(given, given_options)
    heading = {
        "name": Path(name).name,
        "coordinate": coordinate,
        "accuracy": whole.accuracy,
        "call": call,
    }
    follower = Follower(system_options, whole.states == 1 and system_options.reference is None)

    with Folder.open("curve", whole, ranks, progress) as folder:
        path = _Path(folder, follower, heading, places)
        folder.wait_for_all()
        aim = 0
        for frame, (key, place) in zip(frames, places.items(), strict=True):
            member = Member(path.files[key], options, aim=aim)
            ranks.on_root(partial(path.load, key, frame, member))
            if not ranks.gather_numbers([place.failure is not None])[0][0]:
                point = _go_on(folder, member, whole, f"Frame {place.frame} of {len(frames)}")
                aim = _size_needed(point, whole)
            if folder.has_stopped:
                break
        found = read_curve(folder.path, whole.output)
    if whole.output:
        ranks.on_root(partial(_publish, found, folder.path))
    return found
