"""Runs several systems one after another. One that fails does not cost the others."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpuqmc._deadline import time_limit
from gpuqmc._errors import InputError, OutOfTimeError, RunError, naming_memory
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._readers.load import load_system
from gpuqmc._report.batch_result import TABLE, Batch
from gpuqmc._runs import session
from gpuqmc._states.threads import surveying_on
from gpuqmc._studies.batch_folder import Listing, default_folder, publish, read_batch
from gpuqmc._studies.batch_inputs import Input, deciding_options, read_inputs
from gpuqmc._studies.folder import Folder, Member
from gpuqmc._studies.index import repeatable


def _cause_of(error: Exception, name: str) -> str:
    if isinstance(error, InputError | RunError):
        return str(error).removeprefix(f"{name}: ")
    return f"{type(error).__name__}: {error}"


def _shared(ranks: Ranks, text: Callable[[], str]) -> str:
    """Rank 0's."""
    return ranks.broadcast_bytes((ranks.on_root(text) or "").encode()).decode()


class _Runs:
    """Only rank 0 has the listing."""

    def __init__(self, folder: Folder, listing: Any, common: Mapping[str, Any]) -> None:
        self._folder, self._listing, self._common = folder, listing, common
        self._ranks = folder.ranks
        self.refusals: list[str] = []  # of bad input

    def _prepare(self, k: int, each: Input, source: Any, member: Member) -> None:
        """For rank 0. A repeated call spends no SCF on a run that it already has."""
        if self._listing.is_current(k):
            return
        _, options, settings = session.read_request(None, member.options)
        fingerprint = each.fingerprint(self._common)  # it may have been edited since the call began
        threads = settings.threads or self._ranks.threads()
        try:
            with self._folder.abandonable(), naming_memory(), surveying_on(threads):
                member.system = load_system(source, options)
        except OutOfTimeError:
            raise
        except Exception as error:  # as the kind that the other ranks learn of
            raise InputError(_cause_of(error, each.name)) from None
        self._listing.admit(k, member, fingerprint)

    def _run(self, k: int, each: Input, heading: str) -> None:
        source, options = each.request(self._common)
        *_, settings = session.read_request(None, options)
        member = Member("", options)  # the listing names its file
        with time_limit(settings.max_time), naming_memory():
            self._ranks.on_root(partial(self._prepare, k, each, source, member))
            member.file = _shared(self._ranks, lambda: self._listing.file(k))
            self._folder.go_on(member, settings, heading)

    def attempt(self, k: int, each: Input, heading: str) -> None:
        folder = self._folder
        try:
            self._run(k, each, heading)
        except Exception as error:  # of any kind, as PySCF has many
            self._ranks.require_all_failed(error)
            if isinstance(error, OutOfTimeError) and folder.has_stopped():
                raise
            cause = _cause_of(error, each.name)
            if folder.on_any_rank(isinstance(error, InputError)):
                self.refusals.append(f"{each.name}: {cause}")
            folder.say(f"{each.name} has failed: {cause}")
            self._ranks.on_root(lambda: self._listing.fail(k, cause))
        folder.stop = None  # an input's own time limit ends that alone


def _require_folder(output: str | None) -> None:
    if output and output.lower().endswith((".h5", ".csv")) and not Path(output).is_dir():
        raise InputError(
            f"the output of several inputs is a folder, which gets their run files and the table "
            f"{TABLE}: give it a name such as {Path(output).stem}"
        )


def run_batch(
    given: Any, options: Mapping[str, Any], ranks: Ranks, progress: bool, always_save: bool = False
) -> Batch:
    inputs = read_inputs(given)
    _, options = session.with_job(None, options)
    _, system_options, whole = session.read_request(None, options)
    _require_folder(whole.output)
    common = {k: v for k, v in options.items() if k not in ("output", "overwrite", "max_time")}
    marks: Any = ranks.on_root(lambda: [each.fingerprint(common) for each in inputs])
    if always_save and not whole.output:
        whole = replace(whole, output=_shared(ranks, lambda: default_folder(inputs, marks)))
    listed = [{"name": each.name, "system": each.source, **each.own} for each in inputs]
    heading = {"accuracy": whole.accuracy, "call": repeatable(listed, options)}
    with Folder.open("batch", whole, ranks, progress) as folder:
        deciding = deciding_options(system_options, whole)
        listing: Any = ranks.on_root(lambda: Listing(folder, inputs, marks, deciding, heading))
        runs = _Runs(folder, listing, common)
        with folder.until_stopped():
            for k, each in enumerate(inputs):
                runs.attempt(k, each, f"{each.name}, {k + 1} of {len(inputs)}")
                if folder.has_stopped():
                    break
        if len(runs.refusals) == len(inputs):
            ranks.on_root(lambda: listing.withdraw())
            raise InputError(f"no input could be run. {runs.refusals[0]}")
        ranks.on_root(lambda: listing.write())
        found = read_batch(folder.path, whole.output)
        found.warnings += folder.notes
        if whole.output:
            ranks.on_root(partial(publish, found, folder))
        return found
