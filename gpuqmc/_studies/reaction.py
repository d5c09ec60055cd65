"""Runs a weighted list of systems until their sum has an accuracy."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system
from gpuqmc._report.accuracy import millihartree
from gpuqmc._report.comparable import check_comparable
from gpuqmc._report.difference import Term
from gpuqmc._report.reaction_result import STOPPED, Reaction
from gpuqmc._report.result import Result
from gpuqmc._runs import session
from gpuqmc._runs.description import describe
from gpuqmc._studies.budget import Share, next_target
from gpuqmc._studies.folder import Folder, Member, reading_index, repeatable, stored_result
from gpuqmc._studies.species import Species, read_species

TIGHTEST = 1e-5  # of the Hamiltonian's scale; the weights' rounding is not far below


def read_reaction(path: Path, output: str | None) -> Reaction:
    with reading_index(path, "reaction") as index:
        terms = [
            Term(each["name"], each["weight"], stored_result(path, each["file"], bool(output)))
            for each in index["species"]
        ]
        return Reaction(terms, index["accuracy"], output)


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
            member.system = load_system(species.source, options)
        except InputError as error:
            cause = str(error).removeprefix(f"{species.name}: ")
            raise InputError(f"{species.name}: {cause}") from None
        terms.append((species.weight, describe(member.system) | {"system": species.name}))
    for warning in check_comparable(terms):
        folder.say(f"Warning: {warning}")
    folder.clear(member.file for member in members)
    for member in members:
        folder.admit(member)


def _share(weight: float, result: Result, is_stuck: bool) -> Share:
    """Work is counted, and not timed, so that one seed gives one answer."""
    assert result.uncertainty is not None
    work = float(result.history["walkers"].sum()) * result.provenance["electrons"]
    least = result.uncertainty if is_stuck else TIGHTEST * result._snapshot.state.energy_scale
    return Share(weight, result.error, result.uncertainty, work, least)


def _reach(
    folder: Folder,
    listed: Sequence[Species],
    members: Sequence[Member],
    accuracy: float,
    earlier_accuracy: float,
) -> None:
    results, stuck = [folder.stored(member) for member in members], set()

    def run(k: int, target: float) -> None:
        result = folder.run(members[k], target, f"{listed[k].name}, to {millihartree(target)}")
        results[k] = result
        if not result.converged:
            stuck.add(k)

    # A run that was stopped goes on as it was, so the stop leaves no trace in the answer.
    for k, result in enumerate(results):
        if result and result.status in STOPPED and not folder.has_stopped:
            run(k, result.provenance["options"]["accuracy"] * (accuracy / earlier_accuracy))
    # No term may take more than the whole accuracy. That much tells what each one costs.
    for k, species in enumerate(listed):
        whole, result = accuracy / abs(species.weight), results[k]
        is_enough = result and result.uncertainty is not None and result.uncertainty <= whole
        if not (is_enough or k in stuck or folder.has_stopped):
            run(k, whole)
    while not folder.has_stopped:
        shares = [
            _share(species.weight, result, k in stuck)
            for k, (species, result) in enumerate(zip(listed, results, strict=True))
            if result and result.uncertainty is not None
        ]
        if len(shares) < len(listed) or not (step := next_target(shares, accuracy)):
            return
        run(*step)


def _run_each(folder: Folder, listed: Sequence[Species], members: Sequence[Member]) -> None:
    for species, member in zip(listed, members, strict=True):
        result = folder.stored(member)
        if (result is None or result.status in STOPPED) and not folder.has_stopped:
            folder.run(member, None, species.name)


def run_reaction(
    source: Any,
    options: Mapping[str, Any],
    ranks: Ranks,
    progress: bool,
    default_output: str | None = None,
) -> Reaction:
    listed, common = read_species(source, options)
    whole = Settings.of_run({"output": default_output} | common)
    # Species that set their own populations leave no accuracy to reach.
    has_default = all(session.read_request(None, s.options)[2].work_limit for s in listed)
    accuracy = whole.accuracy if has_default or common.get("accuracy") else None
    members = [_member(species, accuracy) for species in listed]
    index = {
        "accuracy": accuracy,
        "species": [{"name": s.name, "weight": s.weight, "file": s.file} for s in listed],
        "call": repeatable(source, options),
    }
    with Folder.open("reaction", whole, ranks, progress) as folder:
        earlier = folder.earlier_index().get("accuracy")
        folder.wait_for_all()
        ranks.on_root(lambda: _load(folder, listed, members))
        ranks.on_root(lambda: folder.write_index(index))
        if accuracy:
            _reach(folder, listed, members, accuracy, earlier or accuracy)
        else:
            _run_each(folder, listed, members)
        return read_reaction(folder.path, whole.output)
