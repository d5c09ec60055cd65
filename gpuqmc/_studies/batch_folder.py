"""What a batch keeps in its folder: a run file for each input, the index and a table."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, count
from pathlib import Path, PurePath
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._report.batch_result import COLUMNS, TABLE, Batch, Row
from gpuqmc._report.exports import is_table, require_replaceable
from gpuqmc._runs.reuse import is_damaged
from gpuqmc._runs.run_file import is_run_file
from gpuqmc._studies.batch_inputs import Input
from gpuqmc._studies.folder import ADVICE, Folder, Member, file_stem
from gpuqmc._studies.index import kind_of, reading_index, stored_result

_is_ours = partial(is_table, COLUMNS)


def read_batch(path: Path, output: str | None) -> Batch:
    rows = []
    with reading_index(path, "batch") as index:
        for each in index["inputs"]:
            result, damage = stored_result(path, each["file"], bool(output))
            rows.append(Row(each["name"], result, each["failure"] or damage))
        return Batch(rows, output, index["stop"])


def publish(batch: Batch, folder: Folder) -> None:
    if folder.may_publish(TABLE, _is_ours, batch.warnings):
        batch.to_csv(folder.path / TABLE, folder.overwrites)


def default_folder(inputs: Sequence[Input], fingerprints: Sequence[str | None]) -> str:
    """The first of batch, batch-2 and so on that has one of these inputs, or else is free."""
    marks = {each.key for each in inputs} | set(filter(None, fingerprints))
    for name in chain(["batch"], (f"batch-{k}" for k in count(2))):
        if not os.path.lexists(name):
            break
        if kind_of(Path(name)) == "batch":
            with reading_index(Path(name), "batch") as index:
                if any(marks & {key, run["fingerprint"]} for key, run in index["runs"].items()):
                    break
    return name


def _files_of(index: Mapping[str, Any]) -> list[str]:
    """It reads all that a listing takes from an earlier index, so that damage shows here."""
    _ = [(run["fingerprint"], run["options"].items()) for run in index["runs"].values()]
    return [run["file"] for run in index["runs"].values()]


def _stem(name: str) -> str:
    path = PurePath(name)
    has_suffix = path.suffix[1:].isalpha() or path.suffix == ".h5"
    return path.stem if has_suffix else path.name or "system"


class Listing:
    """Rank 0's: the inputs and their run files.

    A run is reported only once this call knows that it is of the input as that now is.
    """

    def __init__(
        self, folder: Folder, inputs: Sequence[Input], fingerprints: Sequence[str | None],
        options: dict[str, str], heading: dict[str, Any],
    ) -> None:  # fmt: skip
        self._folder, self._inputs, self._fingerprints = folder, inputs, fingerprints
        self._options, self._heading = options, heading
        self._earlier, files = folder.earlier_index(_files_of)
        # Of every input that the folder has had, so that one which comes back finds its run.
        self._runs = {
            key: run | {"file": file}
            for (key, run), file in zip(self._earlier.get("runs", {}).items(), files, strict=True)
        }
        self._ours = set(files)
        self._taken = {file.lower() for file in files}  # some file systems ignore case
        self._follow_moves()
        self._name_files()
        self._failures: list[str | None] = [None] * len(inputs)
        self._has_admitted = False
        if folder.overwrites or not self._earlier:
            require_replaceable(folder.path / TABLE, _is_ours, folder.overwrites)
        if not folder.overwrites:
            self._require_same_options()
        self._is_checked = [
            bool(ours) and ours == self._runs[each.key]["fingerprint"] and not folder.overwrites
            for each, ours in zip(inputs, fingerprints, strict=True)
        ]
        self.write()

    def file(self, k: int) -> str:
        return str(self._runs[self._inputs[k].key]["file"])

    def _follow_moves(self) -> None:
        """An input that has been moved or renamed keeps its run."""
        keys = {each.key for each in self._inputs}
        left = {run["fingerprint"]: key for key, run in self._runs.items() if key not in keys}
        for each, fingerprint in zip(self._inputs, self._fingerprints, strict=True):
            if fingerprint and fingerprint in left and each.key not in self._runs:
                self._runs[each.key] = self._runs.pop(left.pop(fingerprint))

    def _name_files(self) -> None:
        """Equal names are told apart by their folders."""
        stems = Counter(_stem(each.name).lower() for each in self._inputs)
        for each in self._inputs:
            if each.key not in self._runs:
                stem = _stem(each.name)
                if stems[stem.lower()] > 1 or f"{stem}.h5".lower() in self._taken:
                    stem = f"{PurePath(each.name).parent.name}_{stem}".removeprefix("_")
                file = self._new_file(file_stem(stem), may_adopt=not self._folder.overwrites)
                self._runs[each.key] = {"file": file, "fingerprint": None, "options": self._options}

    def _new_file(self, stem: str, may_adopt: bool) -> str:
        """A run file that no index lists may be the input's, as after the index was lost."""
        for file in chain([f"{stem}.h5"], (f"{stem}-{k}.h5" for k in count(2))):
            path = self._folder.path / file
            is_free = not path.exists() or (may_adopt and is_run_file(path))
            if is_free and file.lower() not in self._taken:
                break
        self._taken.add(file.lower())
        return file

    def _require_same_options(self) -> None:
        for k, each in enumerate(self._inputs):
            changed = self._runs[each.key]["options"].items() ^ self._options.items()
            if changed and (path := self._folder.path / self.file(k)).exists():
                raise InputError(f"{path} was run with another {min(changed)[0]}: {ADVICE}")

    def is_current(self, k: int) -> bool:
        """Whether its run file can be used without loading its system."""
        path = self._folder.path / self.file(k)
        return self._is_checked[k] and path.exists() and not is_damaged(path)

    def admit(self, k: int, member: Member, fingerprint: str | None) -> None:
        """Of a system that has been loaded. The run of an input that has changed is set aside."""
        folder, run = self._folder, self._runs[self._inputs[k].key]
        if folder.overwrites and not self._has_admitted:  # so a mistyped call costs no run
            folder.clear(map(self.file, range(len(self._inputs))))
        self._has_admitted, member.file = True, self.file(k)
        if member.file not in self._ours:
            try:
                folder.unusable(member, is_listed=False)
            except InputError:
                member.file = self._new_file(Path(member.file).stem, may_adopt=False)
        elif reason := folder.unusable(member, is_listed=True, may_change=True):
            folder.make_way(member, reason)
        run |= {"file": member.file, "fingerprint": fingerprint, "options": self._options}
        self._ours.add(member.file)
        self._is_checked[k] = True
        self.write()

    def fail(self, k: int, cause: str) -> None:
        self._failures[k], self._is_checked[k] = cause, False
        self.write()

    def withdraw(self) -> None:
        """A call that has loaded nothing leaves an earlier index as it found it."""
        if self._earlier and not self._has_admitted:
            self._folder.write_index(self._earlier)

    def write(self) -> None:
        rows = enumerate(zip(self._inputs, self._is_checked, self._failures, strict=True))
        inputs = [
            {"name": each.name, "file": self.file(k) if is_checked else None, "failure": failure}
            for k, (each, is_checked, failure) in rows
        ]
        # A run file that was found there is not ours until it has been compared.
        runs = {
            key: run
            for key, run in self._runs.items()
            if run["file"] in self._ours or not (self._folder.path / run["file"]).exists()
        }
        own = {"inputs": inputs, "runs": runs, "stop": self._folder.stop}
        self._folder.write_index(self._heading | own)
