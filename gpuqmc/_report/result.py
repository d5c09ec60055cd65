"""What a run gives back."""

import csv
import math
import os
import shlex
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuqmc._errors import InputError, printable
from gpuqmc._options.parsers import count as whole_number
from gpuqmc._report.accuracy import millihartree, rung_summary, shortfall
from gpuqmc._report.density_matrices import DensityMatrices
from gpuqmc._report.formats import duration, html_table, with_error
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.bound import best_bound, bounds
from gpuqmc._statistics.estimate import Estimate, estimate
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
    """An energy in hartree, and how it came about. Made by `run`, `resume` and `analyse`.

    `error` is statistical only, and NaN if there are too few steps for any. `uncertainty` bounds
    the distance from FCI, at about 95%, and is None where the run gives no ground for a bound.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._facts = snapshot, snapshot.facts
        state, facts, clock = snapshot.state, snapshot.facts, snapshot.clock
        self._estimate = estimate(snapshot.history, state)
        exact = state.exact_energy
        self.energy: float = self._estimate.energy.value if exact is None else exact
        self.error: float = self._estimate.energy.error if exact is None else 0.0
        self.uncertainty: float | None = None if exact is None else 0.0
        self.converged: bool | None = exact is not None if snapshot.settings.accuracy else None
        self.pt2_energy: float | None = None
        self._bound = best_bound(state.climb.rungs) if state.climb else None
        if self._bound and state.climb and snapshot.settings.accuracy:
            rung, self.uncertainty = self._bound.rung, self._bound.uncertainty
            self.energy, self.error, self.pt2_energy = rung.energy, rung.error, rung.pt2_energy
            self.converged = state.climb.meets(snapshot.settings.accuracy, None)
            sample = snapshot.history[rung.first_step - 1 : rung.last_step]
            self._estimate = Estimate(
                reblock(sample["numerator"], sample["denominator"]), sample, None
            )
        self.multiplicity: int | None = facts.multiplicity
        self.spin_square: float | None = facts.spin_square
        self.irrep: str | int | None = facts.irrep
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
        if self.status in _STOPS and not state.climb:
            self.warnings.append(_STOPS[self.status])
        if state.climb and not self.converged:
            self.warnings.append(shortfall(snapshot, self._bound))
        elif exact is None and not state.climb:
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
        """Energy, population, reblocking or the ladder, and p_acc. Saved too, if given a path."""
        from gpuqmc._report import plots  # Matplotlib is slow to import

        return plots.saved(plots.run_figure(self._snapshot, self._estimate), path)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        rows, settings = self._estimate.rows, self._snapshot.settings
        on_reference = reblock(rows["reference_numerator"], rows["reference_denominator"])
        summary: dict[str, Any] = {
            "energy": _finite(self.energy),
            "error": _finite(self.error),
            "uncertainty": self.uncertainty,
            "pt2_energy": self.pt2_energy,
            "multiplicity": self.multiplicity,
            "spin_square": self.spin_square,
            "irrep": self.irrep,
            "spin_pairs": bool(self._facts.parity),
            "reference_energy": self.reference_energy,
            "reference_projected_energy": _finite(on_reference.value),
            "reference_projected_error": _finite(on_reference.error),
            "steps": self.steps,
            "equilibration_steps": int(rows["step"][0]) - 1 if len(rows) else self.steps,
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
        if settings.accuracy:
            climb = self._snapshot.state.climb
            rungs = [rung_summary(bound) for bound in bounds(climb.rungs if climb else [])]
            summary |= {"accuracy": settings.accuracy, "converged": self.converged, "rungs": rungs}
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

    def _in_hartree(self, energy: float) -> str:
        return f"{with_error(energy, self.error)} Ha" if math.isfinite(energy) else "none yet"

    def _term(self) -> str:
        """Such as 3B1g. An irrep that has no name is given by its number."""
        if isinstance(self.irrep, str):
            parts = [f"{self.multiplicity or ''}{self.irrep}"]
        else:
            parts = [f"multiplicity {self.multiplicity}"] * (self.multiplicity is not None)
            parts += [f"irrep {self.irrep}"] * (self.irrep is not None)
        if self.spin_square is not None:
            parts.append(f"<S^2> = {abs(self.spin_square):.2f}")
        return ", ".join(parts + ["on spin pairs"] * bool(self._facts.parity))

    def _bound_in_words(self) -> str:
        if self.uncertainty is None:
            hint = "" if self._snapshot.settings.accuracy else "; a run with an accuracy has one"
            return f"no bound on the distance from FCI: the error bar is statistical only{hint}"
        verdict = "converged" if self.converged else "not converged"
        return (
            f"within {millihartree(self.uncertainty)} of FCI (95%, bias included): {verdict}. "
            "The error bar is statistical"
        )

    def _table(self) -> list[tuple[str, str]]:
        facts, settings = self._facts, self._snapshot.settings
        rows = [
            ("System", facts.system),
            *([("State", term)] if (term := self._term()) else []),
            ("Energy", self._in_hartree(self.energy)),
            *([("Uncertainty", self._bound_in_words())] if self.status != "exact" else []),
            ("Correlation", self._in_hartree(self.energy - self.reference_energy)),
            ("Reference", f"{self.reference_energy:.8f} Ha, orbitals {facts.reference}"),
        ]
        if self.status == "exact":
            held = "spin pairs" if facts.parity else "determinants"
            rows.append(("Method", f"exact: all {self.determinants:,} {held} fit in the core"))
        else:
            threshold = f", n_a = {settings.initiator_threshold:g}" * (settings.method != "full")
            spaces = f"core {facts.core_size:,}, trial {facts.trial_size:,}"
            if climb := self._snapshot.state.climb:
                spaces += f", rungs measured: {len(climb.rungs)}"
            time = duration(self._snapshot.clock.seconds)
            rows += [
                ("Method", f"{settings.method}{threshold}, tau = {self.tau:.3g}, {spaces}"),
                ("Walkers", f"{self.walkers:,.0f} on {self.determinants:,} determinants"),
                (
                    "Steps",
                    f"{self.steps:,} in {time}, {len(self._estimate.rows):,} of them averaged",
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
            if self.status in ("interrupted", "out of time"):
                path = "./" * settings.output.startswith("-") + settings.output
                rows.append(("To go on", shlex.join(["gpuqmc", "resume", path])))
        return rows + [("Warning", warning) for warning in self.warnings]

    def __repr__(self) -> str:
        return printable("\n".join(f"{name:<12} {value}" for name, value in self._table()))

    def _repr_html_(self) -> str:
        return html_table(self._table())
