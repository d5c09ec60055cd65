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
    """Made by `scan`. `results[method, n_a][walkers]` is the `Result` of a rung."""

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
        """Whether the last two rungs, and their joint error bar, are within the tolerance."""
        return {series: self._verdict(series)[0] for series in self.results}

    def plot(self, path: str | os.PathLike[str] | None = None, overwrite: bool = False) -> "Figure":
        """Energy against walkers. Returns the figure, and saves it as `Result.plot` does."""
        from gpuqmc._report import plots

        curves = {
            series: [
                (walkers, rungs[walkers].energy, rungs[walkers].error) for walkers in sorted(rungs)
            ]
            for series, rungs in self.results.items()
        }
        return saved(plots.scan_figure(curves), path, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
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
