"""What a curve keeps in its folder: a run file for each frame, the index, a table and a picture."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._report.curve_result import COLUMNS, Curve
from gpuqmc._report.exports import Recognise, is_table, require_replaceable
from gpuqmc._report.picture_file import is_picture
from gpuqmc._report.place import Place
from gpuqmc._runs.description import describe
from gpuqmc._runs.reuse import is_damaged
from gpuqmc._runs.run_file import is_run_file
from gpuqmc._studies.folder import ADVICE, SUPERSEDED, Folder, Member
from gpuqmc._studies.index import reading_index, stored_result

TABLE, PICTURE = "curve.csv", "curve.png"
_EXPORTS: dict[str, Recognise] = {TABLE: partial(is_table, COLUMNS), PICTURE: is_picture}
# Of the whole index, so that a curve's cost is linear in its frames. A point is listed before it
# runs, so a kill loses only remarks, which a resume finds again.
MOST_WRITES = 100


def read_curve(path: Path, output: str | None, left_out: Iterable[str] = ()) -> Curve:
    """`left_out` are the keys of frames whose runs are not to be read."""
    frames, unread = [], set(left_out)
    with reading_index(path, "curve") as index:
        for each in index["frames"]:
            place, file = Place(**each["place"]), None if each["key"] in unread else each["file"]
            result, damage = stored_result(path, file, bool(output))
            place.failure = damage or place.failure
            frames.append((place, result))
        heading = index["name"], index["coordinate"]
        return Curve(*heading, frames, index["accuracy"], output, index.get("stop"))


def publish(curve: Curve, folder: Folder) -> None:
    for name, is_ours in _EXPORTS.items():
        if not folder.may_publish(name, is_ours, curve.warnings):
            continue
        path = folder.path / name
        if name == TABLE:
            curve.to_csv(path, folder.overwrites)
        elif np.isfinite(curve.energies).any():
            curve.plot(path, folder.overwrites)
        elif folder.overwrites:
            path.unlink(missing_ok=True)


def _files_of(index: Mapping[str, Any]) -> list[str]:
    """It reads all that a listing takes from an earlier index, so that damage shows here."""
    _ = index["options"], [(e["key"], e["file"], Place(**e["place"])) for e in index["frames"]]
    return list(index["files"].values())


class Listing:
    """The frames and their run files. Rank 0 keeps the index true."""

    def __init__(self, folder: Folder, places: dict[str, Place]) -> None:
        self._folder, self._places = folder, places
        self._earlier, ours = folder.earlier_index(_files_of)
        self._ours, self._heading = set(ours), dict[str, Any]()
        # A geometry keeps its run file when frames are added or removed around it.
        self.files = dict(zip(self._earlier.get("files", {}), ours, strict=True))
        names = (name for k in count(1) if (name := f"point-{k}.h5") not in self._ours)
        if self._earlier:
            names = (name for name in names if not self._exists(name))
        for key in places:
            self.files[key] = self.files.get(key) or self._free(next(names))
        self._listed = {key for key in places if not self._exists(self.files[key])}
        self.unchecked: set[str] = set()  # listed by an earlier call, and not yet by this one

    def _exists(self, file: str) -> bool:
        return (self._folder.path / file).exists()

    def _free(self, file: str) -> str:
        """In a folder that has lost its index, a run file goes to the frame of its number."""
        if not self._exists(file) or is_run_file(self._folder.path / file):
            return file
        others = (f"{Path(file).stem}-{k}.h5" for k in count(2))
        return next(name for name in others if not self._exists(name))

    def _require_same_curve(self, first: Member) -> None:
        """Frames may come and go, but one at least must stay."""
        path, earlier = self._folder.path, self._earlier.get("files", {})
        kept = (self.files[key] for key in self._places if self._exists(self.files[key]))
        if shared := next((file for file in kept if not is_damaged(path / file)), None):
            if shared != first.file:
                self._folder.require_alike(first, shared)
        elif self._places.keys().isdisjoint(earlier) and any(map(self._exists, self._ours)):
            raise InputError(f"{path} holds a curve of other geometries: {ADVICE}")

    def begin(self, first: Member, heading: dict[str, Any], values: Sequence[float]) -> None:
        """Until it is their turn, the frames of an earlier call of the same kind stay listed."""
        assert first.system is not None
        folder, options = self._folder, describe(first.system)["options"]
        for each, value in zip(self._places.values(), values, strict=True):
            each.coordinate = value
        if folder.overwrites or not self._earlier:
            for name, is_ours in _EXPORTS.items():
                require_replaceable(folder.path / name, is_ours, folder.overwrites)
        if folder.overwrites:
            folder.clear(self.files.values())
            self._earlier = {}
            self._listed = {key for key in self._places if not self._exists(self.files[key])}
        else:
            self._require_same_curve(first)
        for entry in self._earlier["frames"] if self._earlier.get("options") == options else ():
            if entry["file"] and (place := self._places.get(entry["key"])):
                self.unchecked.add(entry["key"])
                if place.frame > 1:
                    for name in ("overlap", "leading_weight", "changes"):
                        setattr(place, name, entry["place"][name])
        self.unchecked -= self._listed
        self._listed |= self.unchecked
        self._heading = heading | {"options": options}

    def admit(self, key: str, member: Member) -> None:
        """A call that is refused leaves the folder's index as it found it."""
        try:
            reason = self._folder.unusable(member, member.file in self._ours)
        except InputError:
            if self._earlier and self._places[key].frame > 1:
                self._folder.write_index(self._earlier)
            raise
        if reason == SUPERSEDED and self.unchecked:  # the later points are as likely to be
            self._listed -= self.unchecked
            self.unchecked.clear()
            self.write()
        if reason:
            self._earlier = {}
            self._folder.make_way(member, reason)
        self._listed.add(key)
        self._note(key)

    def leave_out(self, key: str) -> None:
        self._listed.discard(key)
        self._note(key)

    def _note(self, key: str) -> None:
        self.unchecked.discard(key)
        if (self._places[key].frame - 1) % (1 + len(self._places) // MOST_WRITES) == 0:
            self.write()

    def write(self) -> None:
        frames = [
            {"key": k, "file": self.files[k] if k in self._listed else None, "place": asdict(each)}
            for k, each in self._places.items()
        ]
        own = {"files": self.files, "frames": frames, "stop": self._folder.stop}
        self._folder.write_index(self._heading | own)
