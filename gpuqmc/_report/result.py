"""What a run gives back."""

import csv
import math
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuqmc._errors import InputError, printable
from gpuqmc._options.parsers import count as whole_number
from gpuqmc._report.density_matrices import DensityMatrices
from gpuqmc._report.formats import duration, html_table, with_error
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.estimate import estimate
from gpuqmc._statistics.reblocking import reblock

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STOPS = {
    "interrupted": "The run was interrupted before its end.",
    "out of time": "The run reached its time limit before its end.",
    "running": "The run has not ended: this is its last checkpoint.",
    "gave up": "The run stopped short of the default error bar. Resume it with a target error.",
}


def _finite(value: float) -> float | None:
    """JSON has no NaN."""
    return value if math.isfinite(value) else None


class Result:
    """An energy in hartree with its error bar, which is statistical only, and how it came about.

    Made by `run`, `resume` and `analyse`. The error is NaN if there are too few steps for any.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._facts = snapshot, snapshot.facts
        state, facts, clock = snapshot.state, snapshot.facts, snapshot.clock
        self._estimate = estimate(snapshot.history, state)
        exact = state.exact_energy
        self.energy: float = self._estimate.energy.value if exact is None else exact
        self.error: float = self._estimate.energy.error if exact is None else 0.0
        self.reference_energy: float = facts.reference_energy
        self.steps: int = state.step
        self.walkers: float = sum(state.populations) / len(state.populations)
        self.determinants: int = facts.determinants[0]
        self.tau: float = state.time_step.tau
        self.state_digest: str = facts.digests[0][0]
        self.status: str = facts.status
        self.history: np.ndarray = snapshot.history
        self.walker_steps_per_second: float = (
            clock.steady_walker_steps / clock.steady_seconds if clock.steady_seconds else 0.0
        )
        self.warnings: list[str] = [*facts.system_warnings, *state.notes]
        if self.status in _STOPS:
            self.warnings.append(_STOPS[self.status])
        if exact is None:
            self.warnings += self._estimate.warnings() + self._density_warnings()

    def _density_warnings(self) -> list[str]:
        if not self._snapshot.density:
            return []
        steps, rows = self._snapshot.density["history"]["step"], self._estimate.rows
        if len(steps) == 0:
            return ["The run is too short for density matrices: their sampling has not begun."]
        found = []
        if (steps < rows["step"][0]).mean() > 0.4:
            found.append("Much of the density matrices' sample is from before the energy settled.")
        if not self.density_matrices._energy.sound:
            found.append("The run is too short for a sound error bar on the density-matrix energy.")
        return found

    @cached_property
    def density_matrices(self) -> DensityMatrices:
        stored = self._snapshot.density
        if not stored:
            raise InputError("this run sampled no density matrices: set density_matrices=True")
        if len(stored["history"]) == 0:
            raise InputError("this run ended before it sampled density matrices: take more steps")
        return DensityMatrices(stored, self._facts)

    def leading_determinants(
        self, count: int = 10
    ) -> list[tuple[tuple[int, ...], tuple[int, ...], float]]:
        """(alpha, beta, weight) of up to 100, at the last step. Active orbitals count from 0."""
        leading = self._facts.leading[: whole_number(0)("count", count)]
        return [(tuple(alpha), tuple(beta), weight) for alpha, beta, weight in leading]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes the history, one row a step."""
        with Path(path).open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(self.history.dtype.names or ())
            writer.writerows(self.history.tolist())

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Energy, population and shift, reblocking and p_acc. Saved too, if a path is given."""
        from gpuqmc._report import plots  # Matplotlib is slow to import

        return plots.saved(plots.run_figure(self._snapshot, self._estimate), path)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        rows, settings = self._estimate.rows, self._snapshot.settings
        on_reference = reblock(rows["reference_numerator"], rows["reference_denominator"])
        summary: dict[str, Any] = {
            "energy": _finite(self.energy),
            "error": _finite(self.error),
            "reference_energy": self.reference_energy,
            "reference_projected_energy": _finite(on_reference.value),
            "reference_projected_error": _finite(on_reference.error),
            "steps": self.steps,
            "equilibration_steps": self.steps - len(rows),
            "walkers": self.walkers,
            "determinants": self.determinants,
            "walker_steps_per_second": self.walker_steps_per_second,
            "state_digest": self.state_digest,
            "warnings": self.warnings,
            "status": self.status,
            "method": settings.method,
            "tau": self.tau,
            "seed": settings.seed,
            "output": settings.output,
            "reference": self._facts.reference,
            "core_size": self._facts.core_size,
            "trial_size": self._facts.trial_size,
            "backend": self._facts.backend,
        }
        if self._has_density():
            summary["density_matrices"] = self._density_summary()
        return summary

    def _has_density(self) -> bool:
        return len(self._snapshot.density.get("history", ())) > 0

    def _density_summary(self) -> dict[str, Any]:
        matrices = self.density_matrices
        summary: dict[str, Any] = {"energy": matrices.energy, "error": _finite(matrices.error)}
        if not self._facts.unrestricted:
            summary["spin_square"] = matrices.spin_square
            summary["natural_occupations"] = matrices.natural_occupations.tolist()
        if "dipole_integrals" in self._snapshot.density:
            summary["dipole"] = matrices.dipole.tolist()
        return summary

    def _table(self) -> list[tuple[str, str]]:
        facts, settings = self._facts, self._snapshot.settings
        rows = [
            ("System", facts.system),
            ("Energy", f"{with_error(self.energy, self.error)} Ha"),
            ("Correlation", f"{with_error(self.energy - self.reference_energy, self.error)} Ha"),
            ("Reference", f"{self.reference_energy:.8f} Ha, orbitals {facts.reference}"),
        ]
        if self.status == "exact":
            rows.append(
                ("Method", f"exact: all {self.determinants:,} determinants fit in the core")
            )
        else:
            threshold = f", n_a = {settings.initiator_threshold:g}" * (settings.method != "full")
            spaces = f"core {facts.core_size:,}, trial {facts.trial_size:,}"
            time = duration(self._snapshot.clock.seconds)
            rows += [
                ("Method", f"{settings.method}{threshold}, tau = {self.tau:.3g}, {spaces}"),
                ("Walkers", f"{self.walkers:,.0f} on {self.determinants:,} determinants"),
                (
                    "Steps",
                    f"{self.steps:,} in {time}, the last {len(self._estimate.rows):,} averaged",
                ),
            ]
        if self._has_density():
            density = self._density_summary()
            text = f"energy {with_error(density['energy'], self.density_matrices.error)} Ha"
            if "spin_square" in density:
                text += f", <S^2> = {density['spin_square']:.4f}"
            if "dipole" in density:
                text += f", dipole {math.hypot(*density['dipole']):.4f} D"
            rows.append(("Density", text))
        if settings.output:
            rows.append(("Run file", settings.output))
        return rows + [("Warning", warning) for warning in self.warnings]

    def __repr__(self) -> str:
        return printable("\n".join(f"{name:<12} {value}" for name, value in self._table()))

    def _repr_html_(self) -> str:
        return html_table(self._table())
