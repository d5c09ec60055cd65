"""What a reaction gives back."""

from collections.abc import Iterable, Sequence
from typing import Any

from gpuqmc._report.accuracy import millihartree
from gpuqmc._report.difference import Difference
from gpuqmc._report.formats import folder_rows
from gpuqmc._report.result import Result
from gpuqmc._report.terms import Term

STOPPED = ("interrupted", "out of time", "running")


def status_of(results: Iterable[Result | None]) -> str:
    """Of several runs. One that has not begun is None."""
    statuses = [result.status if result else "not begun" for result in results]
    for status in (*STOPPED, "not begun", "out of memory", "gave up"):
        if status in statuses:
            return "unfinished" if status == "not begun" else status
    return "finished"


class Reaction(Difference[Result]):
    """A weighted sum of species that was run to an accuracy as a whole. `reaction` returns one.

    It is a `Difference`, so it also has `energy`, `error` and `uncertainty` in hartree, `terms`,
    `warnings`, `in_unit` and `beyond_ccsd_t`. Its energy is NaN until every species has one.

    Attributes:
        species: The `Result` of each species that has begun, by name.
        accuracy: That which was asked of the sum, in hartree. It is None if each species ran to an
            end of its own, as at a set population.
        converged: Whether `uncertainty` is within `accuracy`, or None if there is no accuracy.
        status: `finished`, `unfinished`, `interrupted`, `out of time`, or the status of a run that
            stopped short.

    Examples:
        >>> import gpuqmc
        >>> species = [
        ...     {"name": "atom", "system": "H 0 0 0", "weight": 2},
        ...     {"name": "molecule", "system": "H 0 0 0; H 0 0 0.74", "weight": -1},
        ... ]
        >>> atomisation = gpuqmc.reaction(species, basis="cc-pvdz")
        >>> print(f"{atomisation.energy:.5f}", atomisation.converged)
        0.16482 True
        >>> print(f"{atomisation.species['atom'].energy:.5f}")
        -0.49928
    """

    def __init__(
        self,
        terms: Sequence[Term[Result]],
        accuracy: float | None,
        output: str | None,
        stop: str | None = None,
    ) -> None:
        super().__init__(terms)
        self._output = output
        self.species: dict[str, Result] = {t.name: t.result for t in terms if t.result}
        self.accuracy: float | None = accuracy
        self.converged: bool | None = None
        self.status: str = status_of(term.result for term in terms)
        if accuracy:
            self.converged = self.uncertainty is not None and self.uncertainty <= accuracy
            if self.converged:
                self.status = "finished"
            else:
                self.status = "unfinished" if self.status == "finished" else self.status
                self.warnings.insert(0, f"Not converged to {millihartree(accuracy)}.")
        if stop and self.status != "finished":
            self.status = stop

    def to_dict(self) -> dict[str, Any]:
        """Returns what `gpuqmc reaction --json` prints.

        That is `Difference.to_dict`, with `accuracy`, `converged`, `status` and `output`.
        """
        own = {name: getattr(self, name) for name in ("accuracy", "converged", "status")}
        return own | {"output": self._output} | super().to_dict()

    def _verdict(self) -> str:
        verdict = ": converged" if self.converged else ": not converged"
        return verdict if self.accuracy and self.uncertainty else ""

    def _rows(self) -> list[tuple[str, str]]:
        return super()._rows() + folder_rows(self._output, self.status)
