"""What a curve gives back."""

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.notation import ranges
from gpuqmc._options.units import PER_HARTREE
from gpuqmc._report.exports import write_table
from gpuqmc._report.formats import finite, folder_rows, with_error
from gpuqmc._report.picture_file import saved
from gpuqmc._report.place import Place
from gpuqmc._report.reaction_result import status_of
from gpuqmc._report.result import Result
from gpuqmc._report.result_table import bound_in_brief, term_parts
from gpuqmc._report.tabular import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = (
    *("frame", "coordinate", "state", "energy", "error", "uncertainty", "converged"),
    *("multiplicity", "irrep", "overlap", "leading_weight", "changes", "comment"),
)


class Curve(Tabular):
    """One state's energy along a path of geometries. `curve` returns one.

    A point is a frame whose run has begun. A curve prints as a table.

    Attributes:
        points: The `Result` of each point, in the order of the frames.
        frames: The number of each point's frame, counted from 1.
        coordinate: The name and unit of the bond, angle or torsion that changes most, such as
            `N1-N2 / angstrom`. It is `frame` if none is known that tells the frames apart.
        coordinates: Its value at each point, of shape (points,). A length is in the geometry's
            unit, and an angle in degrees.
        energies: The total energy of each point's lowest state, of shape (points,), in hartree.
        changes: `(frame, text)` for each place where the state or the orbitals change character.
        converged: Whether every frame has reached the accuracy. It is None at a set population.
        status: `finished`, `unfinished`, `interrupted`, `out of time`, or the status of a run that
            stopped short.
        warnings: Those of the points, and one for the frames that are missing.

    Examples:
        >>> import gpuqmc
        >>> xyz = '''2
        ... at equilibrium
        ... H 0 0 0
        ... H 0 0 0.74
        ... 2
        ... stretched
        ... H 0 0 0
        ... H 0 0 1.5
        ... '''
        >>> curve = gpuqmc.curve(xyz, basis="cc-pvdz")
        >>> curve.coordinate, curve.coordinates.tolist()
        ('H1-H2 / angstrom', [0.74, 1.5])
        >>> print(f"{(curve.points[1] - curve.points[0]).energy:.5f}")
        0.10184
        >>> curve.to_csv("h2.csv")
    """

    def __init__(
        self,
        name: str,
        coordinate: str,
        frames: Sequence[tuple[Place, Result | None]],
        accuracy: float | None,
        output: str | None,
        stop: str | None = None,
    ) -> None:
        self._name, self._accuracy, self._output = name, accuracy, output
        self._begun = [(place, result) for place, result in frames if result]
        self.points: list[Result] = [result for _, result in self._begun]
        self.frames: list[int] = [place.frame for place, _ in self._begun]
        self.coordinate: str = coordinate
        self.coordinates: np.ndarray = np.array([place.coordinate for place, _ in self._begun])
        self.energies: np.ndarray = np.array([point.energy for point in self.points])
        self.changes: list[tuple[int, str]] = [
            (place.frame, text) for place, _ in frames for text in place.changes
        ]
        self.status: str = status_of(result for _, result in frames)
        self.converged: bool | None = None
        if accuracy:
            self.converged = all(self._meets(result) for _, result in frames)
            if self.status == "finished" and not self.converged:
                self.status = "unfinished"
        if stop and self.status != "finished":
            self.status = stop
        self.warnings: list[str] = self._warnings(frames)
        if len({point.multiplicity for point in self.points} - {None}) > 1:
            self.warnings.insert(0, "The points do not all have the same multiplicity.")

    def _meets(self, result: Result | None) -> bool | None:
        if not self._accuracy:
            return None
        return result is not None and all(
            state.uncertainty is not None and state.uncertainty <= self._accuracy
            for state in result.states
        )

    @staticmethod
    def _warnings(frames: Sequence[tuple[Place, Result | None]]) -> list[str]:
        """Each once, with the frames that it holds for."""
        where: dict[str, list[int]] = {}
        for place, result in frames:
            own = result.warnings if result else ["not begun."]
            said = [place.failure] if place.failure else own
            prefix = f"{result.provenance['system']}: " if result else ""
            for warning in said:
                where.setdefault(warning.removeprefix(prefix), []).append(place.frame)
        return [
            f"Frame{'s' * (len(numbers) > 1)} {ranges(numbers)}: {warning}"
            for warning, numbers in where.items()
        ]

    def to_dict(self) -> dict[str, Any]:
        """Returns what `gpuqmc curve --json` prints, as plain values with energies in hartree.

        Each of its `points` is a `Result.to_dict`, with the `frame`, its `coordinate` and
        `comment`, the state's `overlap` with that of the frame before, and the `leading_weight` of
        its largest configuration.
        """
        own = ("frame", "coordinate", "comment", "overlap", "leading_weight")
        return {
            "coordinate": self.coordinate,
            "accuracy": self._accuracy,
            "converged": self.converged,
            "status": self.status,
            "changes": [{"frame": frame, "text": text} for frame, text in self.changes],
            "warnings": self.warnings,
            "output": self._output,
            "points": [
                {name: getattr(place, name) for name in own} | result.to_dict()
                for place, result in self._begun
            ],
        }

    def to_csv(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes a table with a header and one row for each state of each point, in hartree.

        Args:
            path: The file to write. An earlier table of this kind is replaced.
            overwrite: Whether to replace any other file. A run file is never replaced.

        Raises:
            InputError: If the file cannot be written.
        """
        rows = [
            [
                *(place.frame, place.coordinate, number, finite(state.energy), finite(state.error)),
                *(state.uncertainty, self._meets(result), state.multiplicity, state.irrep),
                *(place.overlap, place.leading_weight, "; ".join(place.changes), place.comment),
            ]
            for place, result in self._begun
            for number, state in enumerate(result.states)
        ]
        write_table(path, COLUMNS, rows, overwrite)

    def plot(self, path: str | os.PathLike[str] | None = None, overwrite: bool = False) -> "Figure":
        """Draws the energy along the path, and below it each point's bound and error bar.

        Args:
            path: Where to save the picture, if anywhere, as for `Result.plot`.
            overwrite: Whether to replace a file that is not an unedited picture from gpuqmc.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If no point has an energy yet, or the file cannot be written.
        """
        from gpuqmc._report import curve_plot  # Matplotlib is slow to import

        if not np.isfinite(self.energies).any():
            raise InputError("there is nothing to plot: no point has an energy yet")
        figure = curve_plot.curve_figure(self._name, self.coordinate, self._begun, self._accuracy)
        return saved(figure, path, overwrite)

    def _table(self) -> list[list[str]]:
        lowest = min(filter(math.isfinite, self.energies), default=0.0)
        rows = [["frame", self.coordinate, "state", "energy / Ha", "bound / mHa", "kcal/mol", ""]]
        for place, result in self._begun:
            for state in result.states:
                rows.append([
                    str(place.frame), f"{place.coordinate:.5g}",
                    ", ".join(term_parts(state, with_square=False)),
                    with_error(state.energy, state.error),
                    bound_in_brief(state),
                    f"{PER_HARTREE['kcal/mol'] * (state.energy - lowest):.2f}",
                    "not converged" * (self._meets(result) is False),
                ])  # fmt: skip
        return rows

    def _remarks(self) -> list[Sequence[str]]:
        rows = [["Change", f"At frame {frame}, {text}."] for frame, text in self.changes]
        return [
            *rows,
            *folder_rows(self._output, self.status),
            *(["Warning", w] for w in self.warnings),
        ]
