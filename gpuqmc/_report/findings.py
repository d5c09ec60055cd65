"""The numbers of a result: its energies, its states and their properties."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import count as whole_number
from gpuqmc._options.units import PER_HARTREE
from gpuqmc._report.accuracy import pt2_energy_of
from gpuqmc._report.density_matrices import DensityMatrices, Matrix, rotated
from gpuqmc._report.property_bounds import lacks_properties
from gpuqmc._report.result_warnings import warnings_of
from gpuqmc._report.state_energies import bound_of, energy_of, excitation, uncertainty_of
from gpuqmc._report.transitions import Transition
from gpuqmc._runs.ccsd_t import ccsd_t_afterwards, has_no_triples, is_quick
from gpuqmc._runs.provenance import provenance_of
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._statistics.estimate import Estimate, estimate
from gpuqmc._statistics.reblocking import reblock


class Findings:
    """What `Result` prints and exports. Its docstring describes the attributes."""

    _rotation: Matrix | None = None  # from the orbitals of the run, to those that are reported in

    def __init__(self, run: Snapshot, root: int = 0) -> None:
        parts = (run, *run.excited)
        estimates = [estimate(part.history, part.state) for part in parts]
        energies = list(map(energy_of, parts, estimates))
        # The run's own numbers of its states, in order of energy.
        self._numbers: list[int] = np.argsort([e for e, _ in energies], kind="stable").tolist()
        self._run, self._root, number = run, root, self._numbers[root]
        snapshot, self._estimate = parts[number], estimates[number]
        self._snapshot, self._facts = snapshot, snapshot.facts
        state, facts, clock = snapshot.state, snapshot.facts, snapshot.clock
        exact = state.exact_energy
        self.energy: float = energies[number][0]
        self.error: float = energies[number][1]
        # Whether it is the state that the reference leads, or one that is degenerate with that.
        noise = 3 * math.hypot(self.error, energies[0][1]) + 1e-7
        self._is_first = number == 0 or abs(self.energy - energies[0][0]) < noise
        self.uncertainty: float | None = uncertainty_of(snapshot)
        gap = excitation(parts, estimates, number, self._numbers[0])
        self.excitation_energy: float = gap.energy
        self.excitation_error: float = gap.error
        self.excitation_uncertainty: float | None = gap.uncertainty
        self.converged: bool | None = None
        if accuracy := snapshot.settings.accuracy:
            self.converged = exact is not None and facts.lasting_doubt <= accuracy
        self.pt2_energy: float | None = None
        self._bound = bound_of(snapshot)
        if self._bound and accuracy:
            rung, climbs = self._bound.rung, (part.state.climb for part in parts)
            self.pt2_energy = pt2_energy_of(self._bound)
            self.converged = all(climb and climb.meets(accuracy, None) for climb in climbs)
            sample = snapshot.history[rung.first_step - 1 : rung.last_step]
            self._estimate = Estimate(
                reblock(sample["numerator"], sample["denominator"]), sample, None
            )
        self.multiplicity: int | None = facts.multiplicity
        self.spin_square: float | None = facts.spin_square
        self.irrep: str | int | None = facts.irrep
        self.term: str | None = facts.symbol and f"{facts.multiplicity or ''}{facts.symbol}"
        self.references: int = facts.references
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
        self.warnings: list[str] = warnings_of(run, self._numbers, root, estimates, self.converged)
        if any(map(lacks_properties, parts)):
            self.converged = False
            self.warnings.append("The properties have not reached the accuracy that was asked for.")

    @cached_property
    def states(self) -> list[Self]:
        """The result of every state of the run, this one included, from the lowest energy up."""
        roots = range(len(self._numbers))
        return [self if root == self._root else self._sibling(root) for root in roots]

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """What was computed, how, on what and when. What is not known is None.

        Its keys include `geometry` (in angstrom), `basis`, `frozen`, `options`, `versions` and
        `hardware`. The manual lists them all.
        """
        return provenance_of(self._run)

    @property
    def ccsd_t_energy(self) -> float | None:
        """The energy of CCSD(T) in the same orbitals, in hartree.

        It is None for an excited state, where the reference does not lead the state or has open
        shells of both spins, and where CCSD does not converge. If the run did not compute it, it
        is computed now from the run's integrals.

        Raises:
            InputError: If that needs a run file which is no longer there.
        """
        return self._ccsd_t(may_be_slow=True)

    @cached_property
    def _later_ccsd_t(self) -> float | None:
        return ccsd_t_afterwards(self._run)

    def _ccsd_t(self, may_be_slow: bool) -> float | None:
        """A report does not wait long for it, and does not fail for the lack of it."""
        state, orbitals, electrons = self._run.state, self._facts.orbitals, self._facts.electrons
        if not self._is_first:
            return None
        if state.exact_energy is not None and has_no_triples(orbitals, electrons):
            return self.energy
        if self.multiplicity not in (None, abs(electrons[0] - electrons[1]) + 1):
            return None
        if state.ccsd_t is not None or state.has_tried_ccsd_t or not state.has_begun:
            return state.ccsd_t
        if may_be_slow or "_later_ccsd_t" in vars(self):
            return self._later_ccsd_t
        with suppress(InputError):
            return self._later_ccsd_t if is_quick(orbitals, electrons) else None
        return None

    def _sibling(self, root: int) -> Self:
        return type(self)(self._run, root)

    def transition_density(self, bra: int, ket: int) -> Matrix:
        """The one-body transition density matrix between two states, as PySCF's `trans_rdm1`.

        Args:
            bra: The place of one state in `states`, from 0.
            ket: The place of the other. If it is the same, the matrix is that state's `rdm1`.

        Returns:
            An array of shape (n, n) over the n correlated orbitals, summed over spin, in which
            `[p, q]` is `<bra|q+ p|ket>`.

        Raises:
            InputError: If the run has no density matrices, or has unrestricted orbitals.
        """
        place = whole_number(0, len(self._numbers) - 1)
        bra, ket = place("bra", bra), place("ket", ket)
        if bra == ket:
            return self.states[bra].density_matrices.rdm1
        between = Transition(self._run, self._numbers[bra], self._numbers[ket])
        return rotated(between.rdm1, self._rotation)

    @cached_property
    def _from_lowest(self) -> Transition:
        return Transition(self._run, self._numbers[0], self._numbers[self._root])

    @cached_property
    def _strength(self) -> tuple[float, float] | tuple[None, None]:
        is_sampled = self._root and self._has_density() and self.states[0]._has_density()
        if not (is_sampled and "dipole_integrals" in self._run.density):
            return None, None
        ev = PER_HARTREE["eV"]
        gap = self.excitation_energy / ev, self.excitation_error / ev
        return self._from_lowest.oscillator_strength(*gap)

    @property
    def oscillator_strength(self) -> float | None:
        """That of the transition from the lowest state, in the length gauge. It has no unit.

        It is None for the lowest state, and for a run without density matrices or a molecule.
        """
        return self._strength[0]

    @property
    def oscillator_strength_error(self) -> float | None:
        """The statistical error bar of `oscillator_strength`, or None if that is None."""
        return self._strength[1]

    @cached_property
    def oscillator_strength_uncertainty(self) -> float | None:
        """A bound of about 95% on the distance of `oscillator_strength` from FCI's, bias included.

        It is 0 for an exact solution. It is None if that is None, or `excitation_uncertainty` is.
        """
        if self._strength[0] is None or self.excitation_uncertainty is None:
            return None
        ev = PER_HARTREE["eV"]
        gap = self.excitation_energy / ev, self.excitation_uncertainty / ev
        return self._from_lowest.uncertainty(*gap)

    @cached_property
    def density_matrices(self) -> DensityMatrices:
        """The state's density matrices, and the properties that follow from them.

        Raises:
            InputError: If the run was given neither `density_matrices=True` nor `properties=True`,
                or has sampled none yet.
        """
        return DensityMatrices(self._snapshot, self._rotation)

    def _has_density(self) -> bool:
        return len(self._snapshot.density.get("history", ())) > 0
