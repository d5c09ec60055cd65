"""What a run gives back."""

import os
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._options.parsers import count as whole_number
from gpuqmc._report.difference import Summable
from gpuqmc._report.exports import write_table
from gpuqmc._report.findings import Findings
from gpuqmc._report.picture_file import saved
from gpuqmc._report.result_json import result_summary
from gpuqmc._report.result_table import in_brief, summary_rows
from gpuqmc._report.terms import Constant, Term
from gpuqmc._report.trexio_file import write_trexio
from gpuqmc._report.wave_function import WaveFunction, mean_determinants
from gpuqmc._tables.ordering import determinant_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MORE_DETERMINANTS = "run with determinants=N, or resume with that and some more steps"


class Result(Findings, Summable["Result"]):
    """The energy of one state, and how it was found. `run`, `resume` and `analyse` return one.

    The result that they return is that of the lowest state, and `states` has one for each. Results
    and plain numbers can be added, subtracted and scaled, which gives a `Difference`. A result
    prints as a table. Energies that are said to be in hartree are in the integrals' own unit, if
    that is another.

    Attributes:
        energy: The best estimate of the total energy, in hartree. It is NaN if the run stopped
            before it had any.
        error: The statistical error bar of `energy`, one standard deviation, in hartree. It is 0
            if the Hamiltonian was diagonalised, and NaN if there are too few steps for one.
        uncertainty: A bound of about 95% on the distance from full CI, bias included, in hartree.
            It is 0 for an exact solution, and None where the run gives no ground for a bound, as
            at a set population.
        converged: Whether every state of the run has the accuracy. It is None at a set population.
        status: `finished`, `exact` if the Hamiltonian was diagonalised, or else `running`,
            `interrupted`, `out of time`, `out of memory` or `gave up`.
        warnings: The reasons to doubt the result, in words.
        excitation_energy: The energy above the lowest state of the run, in eV.
        excitation_error: Its statistical error bar, in eV.
        excitation_uncertainty: Its bound, in eV. It is None unless both states have one.
        multiplicity: 2S + 1 of the state, or None if it is not known.
        spin_square: S(S + 1), or an estimate of `<S^2>` where the multiplicity is not known, or
            None. It is not measured on the walkers, as `density_matrices.spin_square` is.
        irrep: The name of the state's irrep, or its number as in an FCIDUMP, or None.
        term: The symbol of a degenerate term of an atom or a linear molecule, such as `3P` or
            `1Delta_g`, of which the state is one component. Otherwise None.
        references: How many determinants the guide of the linked shift was built on. A spin pair
            counts once. It is 1 for a run with no guide.
        reference_energy: The energy of the reference determinant, in hartree.
        pt2_energy: On the selected ladder, the variational energy with its second-order
            correction, in hartree. Otherwise it is None.
        steps: The number of steps taken, growth included. An exact solution takes none.
        walkers: The population at the last step, or the mean of two replicas' populations.
        determinants: How many were occupied at the last step. A spin pair counts as one.
        tau: The last time step, in inverse hartree.
        walker_steps_per_second: The speed since the population stopped growing, and 0 until then.
        state_digest: A hash of the last step's determinants and weights, whatever their order.
        history: A structured array of shape (steps,). Its columns are `step`, `walkers`,
            `determinants`, `initiators`, `blooms`, `tau`, `shift`, `numerator`, `denominator`,
            `reference_numerator` and `reference_denominator`. The mean numerator over the mean
            denominator is the total projected energy, in hartree.

    Examples:
        >>> import gpuqmc
        >>> result = gpuqmc.run("H 0 0 0; H 0 0 0.74", basis="cc-pvdz", states=2)
        >>> print(f"{result.energy:.5f}", result.uncertainty, result.status)
        -1.16337 0.0 exact
        >>> excited = result.states[1]
        >>> print(excited.multiplicity, excited.irrep, f"{excited.excitation_energy:.2f} eV")
        1 B1u 13.92 eV
    """

    def _terms(self) -> list[Term["Result"] | Constant]:
        return [Term(self._facts.system, 1.0, self)]

    def leading_determinants(
        self, count: int = 10
    ) -> list[tuple[tuple[int, ...], tuple[int, ...], float]]:
        """Lists the determinants of the largest weights, the largest first.

        The weights are averaged over the sampling. If too few determinants were averaged, and the
        last step's list of 100 has more to give, they are that step's. If the run holds fewer than
        `count`, a warning says how to get more.

        Args:
            count: How many to list.

        Returns:
            `(alpha, beta, weight)` for each determinant. `alpha` and `beta` are the occupied
            orbitals, counted from 0 among those that are correlated. The weight is a signed number
            of walkers, so it is not normalised as the coefficients of `wave_function` are.
        """
        count = whole_number(0)("count", count)
        last = self._facts.leading[:count]
        if self._snapshot.mean_weights:
            occupations, weights = self._mean_determinants(count)
            if len(weights) >= len(last) or self._rotation is not None:
                self._note_if_short(len(weights), count)
                listed = zip(map(determinant_of, occupations), weights.tolist(), strict=True)
                return [(alpha, beta, weight) for (alpha, beta), weight in listed]
        self._note_if_short(len(last), count)
        return [(tuple(alpha), tuple(beta), weight) for alpha, beta, weight in last]

    def wave_function(self, count: float | None = None) -> WaveFunction:
        """Gives the leading determinants as a normalised wave function, for other programs.

        Args:
            count: How many determinants to take, such as `1e4`. None takes all whose weights were
                averaged, which the run's option `determinants` decides. If there are fewer than
                `count`, a warning says how to get more.

        Returns:
            The determinants, with their weights averaged over the sampling as coefficients.

        Raises:
            InputError: If the run has averaged no weights yet.
        """
        if not self._snapshot.mean_weights:
            raise InputError(f"this run has averaged no weights yet: {_MORE_DETERMINANTS}")
        wanted = None if count is None else whole_number(1)("count", count)
        found = WaveFunction.of(*self._mean_determinants(wanted))
        self._note_if_short(len(found), wanted or 0)
        return replace(found, mo_coeff=self._snapshot.mean_weights.get("mo_coeff"))

    def to_trexio(
        self, path: str | os.PathLike[str], count: float | None = None, overwrite: bool = False
    ) -> None:
        """Writes the state as a TREXIO file. This needs the extra `trexio`.

        The file holds the wave function, any density matrices, and a molecule's basis and orbitals.

        Args:
            path: The file to write, in TREXIO's HDF5 format.
            count: How many determinants to write, as for `wave_function`.
            overwrite: Whether to replace a file that exists. A run file is never replaced.

        Raises:
            InputError: If the run has averaged no weights yet, or the file cannot be written.
        """
        density = self.density_matrices if self._has_density() else None
        wave = self.wave_function(count)
        write_trexio(path, self._snapshot, self.energy, wave, density, overwrite)

    def _mean_determinants(self, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        return mean_determinants(self._snapshot, count)

    def _note_if_short(self, found: int, wanted: int) -> None:
        if found < min(wanted, self.determinants) and self.status != "exact":
            note = f"this run holds only {found:,} leading determinants: {_MORE_DETERMINANTS}"
            warnings.warn(note, stacklevel=3)

    def to_csv(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes `history` as a table, with a header and one row for each step.

        Args:
            path: The file to write. An earlier table of this kind is replaced.
            overwrite: Whether to replace any other file. A run file is never replaced.

        Raises:
            InputError: If the file cannot be written.
        """
        write_table(path, self.history.dtype.names or (), self.history.tolist(), overwrite)

    def plot(self, path: str | os.PathLike[str] | None = None, overwrite: bool = False) -> "Figure":
        """Draws the run's energy and population, its convergence, and any other states.

        An exact solution has no steps, so the sizes of its leading coefficients are drawn instead.

        Args:
            path: Where to save the picture, if anywhere. The suffix gives the format, and a name
                with none gets `.png`. An unedited PNG, PDF, SVG or EPS from gpuqmc is replaced.
            overwrite: Whether to replace any other file. A run file is never replaced.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If the run has taken no step yet, or the file cannot be written.
        """
        from gpuqmc._report import plots  # Matplotlib is slow to import

        return saved(plots.run_figure(self), path, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Returns what `gpuqmc run --json` prints, as plain values in the attributes' units.

        It leaves out `history`, and adds keys such as `method` and `seed`. Only a run to an
        accuracy has `converged` and `rungs`. The excitation energies and oscillator strengths are
        under `states`. An energy or error bar that is NaN becomes None.
        """
        return result_summary(self)

    def _in_brief(self) -> str:
        return in_brief(self)

    def _table(self) -> list[tuple[str, str]]:
        return summary_rows(self)
