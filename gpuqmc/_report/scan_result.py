"""What a scan gives back: energy against walkers."""

import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from gpuqmc._errors import printable
from gpuqmc._report.formats import html_table, with_error
from gpuqmc._report.picture_file import saved
from gpuqmc._report.result import Result
from gpuqmc._runs.scan import ENDED
from gpuqmc._runs.snapshot import Snapshot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Series = tuple[str, float]  # the method, and n_a


def _label(series: Series) -> str:
    return series[0] if series[0] == "full" else f"{series[0]}, n_a = {series[1]:g}"


class Scan:
    """The energy at each of a series of populations. `scan` returns one, which prints as a table.

    A series is named by the pair of its method and its initiator threshold, n_a. Each of its
    populations is called a rung.

    Attributes:
        results: The `Result` of each rung that has begun, as `results[method, n_a][walkers]`.
        tolerance: How closely the last two rungs of a series must agree, in hartree.

    Examples:
        This space is so small that it would be diagonalised, but for the small `core_size`.

        >>> import gpuqmc
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> options = dict(basis="sto-3g", frozen=1, core_size=20, target_error=2e-4)
        >>> scan = gpuqmc.scan(water, walkers=[300, 1000], method="initiator", **options)
        >>> rungs = scan.results["initiator", 3]
        >>> list(rungs)
        [300, 1000]
        >>> abs(rungs[1000].energy + 75.0126) < 1e-3  # full CI gives -75.0126
        True
    """

    def __init__(
        self, rungs: Iterable[Snapshot], tolerance: float, unread: Iterable[str] = ()
    ) -> None:
        self.tolerance, self._unread = tolerance, list(unread)
        self.results: dict[Series, dict[int, Result]] = {}
        for rung in rungs:
            series = rung.settings.method, rung.settings.initiator_threshold
            self.results.setdefault(series, {})[rung.settings.walkers] = Result(rung)

    def _verdict(self, series: Series) -> tuple[bool, str]:
        last = [self.results[series][walkers] for walkers in sorted(self.results[series])[-2:]]
        if last[-1].status == "exact":
            return True, "exact"
        if len(last) < 2 or last[-1].status not in ENDED:
            return False, "too few rungs have ended to tell"
        change, error = last[1].energy - last[0].energy, math.hypot(last[0].error, last[1].error)
        found = f"the last rung moves the energy by {with_error(1e3 * change, 1e3 * error)} mHa"
        within = f"within {1e3 * self.tolerance:g} mHa"
        if abs(change) - 2 * error > self.tolerance:
            return False, f"not converged {within}: {found}"
        if abs(change) <= self.tolerance and error <= self.tolerance:
            return True, f"the last rungs agree {within}: {found}"
        return False, f"too noisy to tell {within}: {found}"

    @property
    def converged(self) -> dict[Series, bool]:
        """Whether each series has converged, as `converged[method, n_a]`.

        It has if it was solved exactly, or if the difference of its last two energies and the error
        bar of that are both within `tolerance`. This is no bound on the distance from full CI.
        """
        return {series: self._verdict(series)[0] for series in self.results}

    def plot(self, path: str | os.PathLike[str] | None = None, overwrite: bool = False) -> "Figure":
        """Draws the energy in hartree against the walkers, with one line for each series.

        Args:
            path: Where to save the picture, if anywhere, as for `Result.plot`.
            overwrite: Whether to replace a file that is not an unedited picture from gpuqmc.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If the file cannot be written.
        """
        from gpuqmc._report import plots

        curves = {
            series: [
                (walkers, rungs[walkers].energy, rungs[walkers].error) for walkers in sorted(rungs)
            ]
            for series, rungs in self.results.items()
        }
        return saved(plots.scan_figure(curves), path, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Returns what `gpuqmc scan --json` prints, as plain values with energies in hartree.

        It has `tolerance`, `warnings` and `ladders`. That lists each series' `method`,
        `initiator_threshold`, `converged` and `rungs`. A rung is a `Result.to_dict`, with its
        `target_walkers`.
        """
        listed = [
            {
                "method": series[0],
                "initiator_threshold": series[1],
                "converged": self.converged[series],
                "rungs": [{"target_walkers": n, **rungs[n].to_dict()} for n in sorted(rungs)],
            }
            for series, rungs in self.results.items()
        ]
        return {"tolerance": self.tolerance, "ladders": listed, "warnings": self._unread}

    def _table(self) -> list[list[str]]:
        def cell(result: Result | None) -> str:
            if result is None:
                return ""
            return with_error(result.energy, result.error) + "*" * bool(result.warnings)

        populations = sorted({walkers for rungs in self.results.values() for walkers in rungs})
        rows = [
            [f"{n:,}", *(cell(rungs.get(n)) for rungs in self.results.values())]
            for n in populations
        ]
        return [["walkers", *map(_label, self.results)], *rows]

    def _remarks(self) -> list[list[str]]:
        remarks = [[_label(series), self._verdict(series)[1]] for series in self.results]
        warned = (w for rungs in self.results.values() for r in rungs.values() for w in r.warnings)
        remarks += [["*", warning] for warning in dict.fromkeys(warned)]
        return remarks + [["Left out", cause] for cause in self._unread]

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in table]
        return printable(
            "\n".join([*lines, "", *(": ".join(remark) for remark in self._remarks())])
        )

    def _repr_html_(self) -> str:
        return html_table(self._table()) + html_table(self._remarks())
