"""What a batch gives back."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpuqmc._report.exports import write_table
from gpuqmc._report.formats import finite, folder_rows, with_error
from gpuqmc._report.reaction_result import status_of
from gpuqmc._report.result import Result
from gpuqmc._report.result_table import bound_in_brief, term_parts
from gpuqmc._report.tabular import Tabular

TABLE = "batch.csv"
COLUMNS = (
    *("number", "name", "status", "state", "energy", "error", "uncertainty", "converged"),
    *("multiplicity", "irrep", "reference_energy", "ccsd_t_energy", "beyond_ccsd_t", "output"),
    "remarks",
)


class Row(NamedTuple):
    name: str
    result: Result | None
    failure: str | None

    @property
    def status(self) -> str:
        return self.result.status if self.result else "failed" if self.failure else "not begun"

    @property
    def warnings(self) -> list[str]:
        if not self.result:
            return []
        prefix = f"{self.result.provenance['system']}: "
        return [warning.removeprefix(prefix) for warning in self.result.warnings]


def _beyond(state: Result) -> float | None:
    ccsd_t = state._ccsd_t(may_be_slow=False)
    return None if ccsd_t is None else finite(state.energy - ccsd_t)


class Batch(Tabular):
    """The results of several systems that were run one after another. `batch` returns one.

    A batch prints as a table.

    Attributes:
        results: The `Result` of each system that has begun and has not failed, by name.
        failures: Why each system that has failed did so, by name.
        converged: Whether every system has reached its accuracy. It is None if they all have a
            result, and one is at a set population.
        status: `finished`, `failed` if any system did, `unfinished`, `interrupted`, `out of time`,
            or the status of a run that stopped short.
        warnings: Those of the results, each with its name.

    Examples:
        >>> import gpuqmc
        >>> found = gpuqmc.batch({"atom": "H 0 0 0", "lost": "missing.xyz"}, basis="cc-pvdz")
        >>> print(found.status, list(found.failures), f"{found.results['atom'].energy:.5f}")
        failed ['lost'] -0.49928
        >>> found.to_csv("energies.csv")
    """

    _TEXT_COLUMNS = 2

    def __init__(self, rows: Sequence[Row], output: str | None, stop: str | None = None) -> None:
        self._rows, self._output = rows, output
        self.results: dict[str, Result] = {row.name: row.result for row in rows if row.result}
        self.failures: dict[str, str] = {row.name: row.failure for row in rows if row.failure}
        verdicts = {row.result.converged if row.result else False for row in rows}
        self.converged: bool | None = False not in verdicts and (None not in verdicts or None)
        self.status: str = status_of(row.result for row in rows if not row.failure)
        if self.status != "finished":
            self.status = stop or self.status
        elif self.failures:
            self.status = "failed"
        self.warnings: list[str] = [f"{r.name}: {text}" for r in rows for text in r.warnings]

    def to_dict(self) -> dict[str, Any]:
        """Returns what `gpuqmc run --json` prints for several inputs, with energies in hartree.

        `runs` has an entry for every system, in order, with its `name`, `status` and `failure`.
        One that has a result also has the keys of `Result.to_dict`.
        """
        runs = [
            {"name": row.name, "status": row.status, "failure": row.failure, "energy": None}
            | (row.result.to_dict() if row.result else {})
            for row in self._rows
        ]
        own = ("status", "converged", "failures", "warnings")
        return {name: getattr(self, name) for name in own} | {"output": self._output, "runs": runs}

    def _records(self) -> Iterator[dict[str, Any]]:
        for number, row in enumerate(self._rows, 1):
            remarks = row.failure or " ".join(row.warnings)
            head = {"number": number, "name": row.name, "status": row.status, "remarks": remarks}
            if not row.result:
                yield head
            for place, state in enumerate(row.result.states if row.result else ()):
                same = ("uncertainty", "converged", "multiplicity", "irrep", "reference_energy")
                yield head | {name: getattr(state, name) for name in same} | {
                    "state": place,
                    "energy": finite(state.energy),
                    "error": finite(state.error),
                    "ccsd_t_energy": state._ccsd_t(may_be_slow=False),
                    "beyond_ccsd_t": _beyond(state),
                    "output": state._run.settings.output,
                }  # fmt: skip

    def to_csv(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes a table with a header and one row for each state of each system, in hartree.

        A system that has no result has a row too, with its status and any cause of failure.

        Args:
            path: The file to write. An earlier table of this kind is replaced.
            overwrite: Whether to replace any other file. A run file is never replaced.

        Raises:
            InputError: If the file cannot be written.
        """
        rows = [[record.get(name) for name in COLUMNS] for record in self._records()]
        write_table(path, COLUMNS, rows, overwrite)

    def _table(self) -> list[list[str]]:
        table = [["name", "state", "energy / Ha", "bound / mHa", "beyond (T) / mHa", "status"]]
        for row in self._rows:
            if not row.result:
                table.append([row.name, "", "", "", "", row.status])
            for state in row.result.states if row.result else ():
                beyond = _beyond(state)
                table.append([
                    row.name, ", ".join(term_parts(state, with_square=False)),
                    with_error(state.energy, state.error), bound_in_brief(state),
                    "" if beyond is None else f"{1e3 * beyond:.3f}",
                    row.status + ", not converged" * (state.converged is False),
                ])  # fmt: skip
        return table

    def _remarks(self) -> list[Sequence[str]]:
        return [
            *folder_rows(self._output, self.status),
            *([("Table", str(Path(self._output, TABLE)))] if self._output else []),
            *(("Failed", f"{name}: {cause}") for name, cause in self.failures.items()),
            *(("Warning", warning) for warning in self.warnings),
        ]
