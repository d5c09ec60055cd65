"""Runs a weighted list of systems until their sum has an accuracy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system
from gpuqmc._report.accuracy import millihartree
from gpuqmc._report.comparable import check_comparable
from gpuqmc._report.reaction_result import STOPPED, Reaction
from gpuqmc._report.result import Result
from gpuqmc._report.terms import Term
from gpuqmc._runs import session
from gpuqmc._runs.description import describe
from gpuqmc._runs.run_file import is_run_file
from gpuqmc._studies import old_defaults
from gpuqmc._studies.budget import Share, next_target
from gpuqmc._studies.folder import ADVICE, Folder, Member
from gpuqmc._studies.index import reading_index, repeatable, stored_result
from gpuqmc._studies.species import Species, read_species
from gpuqmc._studies.turns import ahead_of, roughness

TIGHTEST = 1e-5  # of the Hamiltonian's scale; the weights' rounding is not far below


def read_reaction(path: Path, output: str | None) -> Reaction:
    with reading_index(path, "reaction") as index:
        terms = [
            Term(each["name"], each["weight"], *stored_result(path, each["file"], bool(output)))
            for each in index["species"]
        ]
        return Reaction(terms, index["accuracy"], output, index.get("stop"))


def _files_of(index: Mapping[str, Any]) -> list[str]:
    return [each["file"] for each in index["species"]]


def _member(species: Species, accuracy: float | None) -> Member:
    member = Member(species.file, species.options | {"accuracy": accuracy})
    try:
        *_, settings = session.read_request(species.source, member.options)
        if settings.states > 1:
            raise InputError("a species is one state: subtract the `states` of one run instead")
        if accuracy and (settings.steps or settings.target_error):
            raise InputError("the reaction's accuracy ends it, and not steps or target_error")
    except InputError as error:
        raise InputError(f"{species.name}: {error}") from None
    return member


def _load(folder: Folder, listed: Sequence[Species], members: Sequence[Member]) -> None:
    """All come first, so that a mismatch costs no run."""
    terms = []
    for species, member in zip(listed, members, strict=True):
        _, options, _ = session.read_request(species.source, member.options)
        try:
            with folder.abandonable():
                member.system = load_system(species.source, options)
        except InputError as error:
            cause = str(error).removeprefix(f"{species.name}: ")
            raise InputError(f"{species.name}: {cause}") from None
        terms.append((species.weight, describe(member.system) | {"system": species.name}))
    for warning in check_comparable(terms):
        folder.say(f"Warning: {warning}")


def _admit(folder: Folder, members: Sequence[Member], earlier: Sequence[str]) -> None:
    """Species may be added to a folder's reaction, but none that has run may be dropped."""
    files = [member.file for member in members]
    for path in (folder.path / file for file in files if file not in earlier):
        if path.exists() and not is_run_file(path):
            raise InputError(f"{path} is not a run file: rename the species, or move that file")
    if folder.overwrites:
        folder.clear(files)
    elif others := [f for f in earlier if f not in files and (folder.path / f).exists()]:
        raise InputError(f"{folder.path} holds another reaction, with {others[0]}: {ADVICE}")
    reasons = [folder.unusable(member, member.file in earlier) for member in members]
    for member, reason in zip(members, reasons, strict=True):
        if reason:
            folder.make_way(member, reason)


def _share(weight: float, result: Result, is_stuck: bool) -> Share:
    """Work is counted, and not timed, so that one seed gives one answer."""
    assert result.uncertainty is not None
    work = float(result.history["walkers"].sum()) * result.provenance["electrons"]
    least = result.uncertainty if is_stuck else TIGHTEST * result._snapshot.state.energy_scale
    return Share(weight, result.error, result.uncertainty, work, least)


class _Runs:
    """The species, and what each has reached."""

    def __init__(
        self, folder: Folder, listed: Sequence[Species], members: Sequence[Member]
    ) -> None:
        self._folder, self._listed, self._members = folder, listed, members
        self._results = [folder.stored(member) for member in members]
        self._stuck: set[int] = set()

    def _run(self, k: int, target: float | None, rival: float = 0.0) -> bool:
        """Whether it has ended. It pauses once it is well ahead of the `rival` roughness."""
        heading = self._listed[k].name + (f", to {millihartree(target)}" if target else "")
        result = self._folder.run(self._members[k], target, heading, ahead_of(rival))
        self._results[k], has_ended = result, result.status not in STOPPED
        if has_ended and not result.converged:
            self._stuck.add(k)
        return has_ended

    def _in_turns(self, targets: dict[int, float | None]) -> None:
        """The species that blurs the sum most goes on, until each has its target."""

        def blur(k: int) -> float:
            result, weight = self._results[k], abs(self._listed[k].weight)
            return weight * roughness(result._snapshot.state) if result else math.inf

        while targets:
            k = max(targets, key=blur)
            rival = max((blur(other) for other in targets if other != k), default=0.0)
            if self._run(k, targets[k], rival / abs(self._listed[k].weight)):
                del targets[k]
            if self._folder.has_stopped():
                return

    def each_to_its_end(self) -> None:
        results = enumerate(self._results)
        self._in_turns({k: None for k, r in results if r is None or r.status in STOPPED})

    def reach(self, accuracy: float, earlier_accuracy: float) -> None:
        targets: dict[int, float | None] = {}
        for k, (species, result) in enumerate(zip(self._listed, self._results, strict=True)):
            # No term may take more than the whole accuracy. That much tells what each one costs.
            whole = accuracy / abs(species.weight)
            if result and result.status in STOPPED:  # it goes on as it was, and so to the same bits
                had = result.provenance["options"]["accuracy"]
                targets[k] = min(had * (accuracy / earlier_accuracy), whole)
            elif result is None or result.uncertainty is None or result.uncertainty > whole:
                targets[k] = whole
        self._in_turns(targets)
        while not self._folder.has_stopped():
            shares = [
                _share(self._listed[k].weight, result, k in self._stuck)
                for k, result in enumerate(self._results)
                if result and result.uncertainty is not None
            ]
            if len(shares) < len(self._listed) or not (step := next_target(shares, accuracy)):
                return
            self._run(*step)


def run_reaction(
    source: Any,
    options: Mapping[str, Any],
    ranks: Ranks,
    progress: bool,
    default_output: str | None = None,
) -> Reaction:
    listed, common = read_species(source, options)
    whole = Settings.of_run({"output": default_output} | common)
    if is_old := old_defaults.has_old_defaults("reaction", whole):
        listed = [replace(s, options=old_defaults.with_old_defaults(s.options)) for s in listed]
    # Species that set their own populations leave no accuracy to reach.
    has_default = all(session.read_request(None, s.options)[2].work_limit for s in listed)
    accuracy = whole.accuracy if has_default or common.get("accuracy") else None
    members = [_member(species, accuracy) for species in listed]
    index = {
        "accuracy": accuracy,
        "species": [{"name": s.name, "weight": s.weight, "file": s.file} for s in listed],
        "call": repeatable(source, options),
        old_defaults.KEY: is_old,
    }
    with Folder.open("reaction", whole, ranks, progress) as folder:
        earlier, files = folder.earlier_index(_files_of)
        folder.wait_for_all()
        ranks.on_root(lambda: _load(folder, listed, members))
        ranks.on_root(lambda: _admit(folder, members, files))
        ranks.on_root(lambda: folder.write_index(index))
        with folder.until_stopped():
            runs = _Runs(folder, listed, members)
            if accuracy:
                runs.reach(accuracy, earlier.get("accuracy") or accuracy)
            else:
                runs.each_to_its_end()
        if folder.stop:
            ranks.on_root(lambda: folder.write_index(index | {"stop": folder.stop}))
        found = read_reaction(folder.path, whole.output)
        found.warnings += folder.notes
        return found
