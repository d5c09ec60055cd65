"""A system as kernels see it: its tables on a backend, and conversions to and from keys."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline
from gpuqmc._backends.base import Array, Backend, Context
from gpuqmc._backends.codec import Codec
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._backends.records import constant
from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import Determinant, Guess, System
from gpuqmc._tables import ordering
from gpuqmc._tables.generator import Generator, generator_kind
from gpuqmc._tables.hamiltonian import energy_in_units, hamiltonian_tables
from gpuqmc._tables.lookup import upload_roster
from gpuqmc._tables.moves import Moves
from gpuqmc._tables.pair_elements import fill_pair_elements

MAX_ELECTRONS = constant("kMaxElectrons")
ROWS_AT_ONCE = (
    2**15
)  # of H: enough to fill a GPU, and few enough for the time limit to come between


@dataclass(frozen=True, eq=False)
class Determinants:
    """A short list on the host, in each of its forms."""

    keys: NDArray[np.uint64]  # [determinant, word]
    hashes: NDArray[np.uint64]
    bits: NDArray[np.uint64]  # [determinant, spin, word]

    def __len__(self) -> int:
        return len(self.hashes)

    def __getitem__(self, which: slice | np.ndarray) -> "Determinants":
        return Determinants(self.keys[which], self.hashes[which], self.bits[which])

    def __add__(self, other: "Determinants") -> "Determinants":
        forms = zip(vars(self).values(), vars(other).values(), strict=True)
        return Determinants(*map(np.concatenate, forms))

    def is_in(self, others: "Determinants") -> NDArray[np.bool_]:
        """NumPy 2.0's other way overflows on a hash."""
        return np.isin(self.hashes, others.hashes, kind="sort")

    def values_from(self, others: "Determinants", values: np.ndarray) -> NDArray[np.float64]:
        """The coefficients on these rows of a wave function that is given on the others."""
        _, ours, theirs = np.intersect1d(self.hashes, others.hashes, return_indices=True)
        vector = np.zeros(len(self))
        vector[ours] = values[theirs]
        return vector

    @property
    def is_closed(self) -> NDArray[np.bool_]:
        return (self.bits[:, 0] == self.bits[:, 1]).all(axis=1)


class Model:
    """Orbitals here are in the run's own order, in which `system` has them too."""

    def __init__(
        self, given: System, backend: Backend, generator: str = "auto", codec: Codec | None = None
    ) -> None:
        if sum(given.electrons) > MAX_ELECTRONS:
            raise InputError(f"{sum(given.electrons)} electrons: the limit is {MAX_ELECTRONS}")
        self.given, self.backend = given, backend
        self.system, self.order = ordering.occupied_first(given)
        codec = codec or Codec.narrowest(given.orbitals, given.electrons)
        self.codec = replace(codec, parity=given.parity)
        self.generator_kind = generator_kind(given, generator)

        space = self.codec.tables()
        space |= {"irreps": self.system.irreps, "unrestricted": given.integrals.unrestricted}
        hamiltonian = hamiltonian_tables(self.system)
        is_host = isinstance(backend, CpuBackend)
        self._host = Context(backend if is_host else CpuBackend(backend.threads))
        self._tables = self._host if is_host else Context(backend)
        for context in {self._host, self._tables}:
            context.upload("space", **space)
            context.upload("hamiltonian", **hamiltonian)
        self.energy_unit = float(self._host.record.hamiltonian.energy_unit)

    @cached_property
    def generator(self) -> Generator:
        """Built on first use: its tables are large, and only spawning reads them."""
        return Generator(self.system, self.generator_kind, self._host, self.backend)

    @cached_property
    def moves(self) -> Moves:
        """The same for the linked shift."""
        compact = self.generator if self.generator_kind == "compact" else None
        return Moves(self.system, self._host, self.backend, compact)

    @cached_property
    def pair_elements(self) -> Context:
        """Whose part `pairs` a linked core's search reads."""
        fill_pair_elements(context := self.context(), self.system, self.codec)
        return context

    def context(self) -> Context:
        """A new context, with the tables in it."""
        context = Context(self.backend)
        context.share(self._tables, "space", "hamiltonian")
        return context

    def vacuum_energy(self, reference: Determinant) -> int:
        """`Hamiltonian::vacuum_energy`."""
        alpha, beta = (tuple(range(count)) for count in self.codec.electrons)
        orbital, pair = (self._host[f"hamiltonian.{name}_energies"] for name in ("orbital", "pair"))
        vacuum, origin = (energy_in_units(orbital, pair, d) for d in ((alpha, beta), reference))
        return (vacuum - origin) % 2**32

    def from_occupations(self, occupations: NDArray[np.bool_]) -> Determinants:
        """[determinant, spin, orbital]. With spin pairs, each becomes its row's leading partner."""
        keys = np.zeros((len(occupations), self.codec.key_words), np.uint64)
        return self._convert("encode", keys, self.codec.to_bits(occupations))

    def rows_of(self, occupations: NDArray[np.bool_]) -> Determinants:
        """The distinct rows that hold these determinants, in order of hash."""
        listed = self.from_occupations(occupations)
        listed = listed[np.sort(np.unique(listed.keys, axis=0, return_index=True)[1])]
        if self.system.parity < 0:
            listed = listed[~listed.is_closed]
        return listed[np.argsort(listed.hashes, kind="stable")]

    def unpaired(
        self, rows: Determinants, weights: np.ndarray
    ) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
        """The occupations and weights of the determinants in these rows, each by its partner."""
        occupations, parity = self.codec.to_occupations(rows.bits), self.system.parity
        if not parity:
            return occupations, weights.astype(np.float64)
        both = np.stack([occupations, occupations[:, ::-1]], axis=1)
        shares = np.where(rows.is_closed[:, None], [1, 0], np.sqrt(0.5) * np.array([1, parity]))
        return both[shares != 0], (weights[:, None] * shares)[shares != 0]

    def from_guess(self, guess: Guess) -> tuple[Determinants, NDArray[np.float64]]:
        """The rows and weights of a wave function in the user's orbitals."""
        occupations = guess.occupations[:, :, self.order]
        weights = guess.coefficients * ordering.reordering_signs(occupations, self.order)
        rows = self.from_occupations(occupations)
        leads = (rows.bits == self.codec.to_bits(occupations)).all(axis=(1, 2))
        if self.system.parity:
            weights = weights * np.where(rows.is_closed, self.system.parity > 0, np.sqrt(2))
        return rows[leads], weights[leads]

    def diagonal_energies(self, rows: Determinants) -> NDArray[np.float64]:
        """H_ii, without the exchange between a spin pair's partners."""
        integrals = self.system.integrals
        count = 2 * integrals.orbitals
        _, occupied = np.nonzero(self.codec.to_occupations(rows.bits).reshape(len(rows), count))
        electrons = occupied.reshape(len(rows), -1).T
        own, pairs = integrals.one_body.diagonal(0, 1, 2).ravel(), integrals.pair_energies
        energies = np.full(len(rows), integrals.constant)
        for k, p in enumerate(electrons):
            energies += own[p] + pairs.reshape(count, count)[p, electrons[:k]].sum(axis=0)
        return energies

    def from_determinant(self, determinant: Determinant) -> Determinants:
        return self.from_occupations(
            ordering.occupations_of(determinant, self.codec.orbitals)[None]
        )

    def from_keys(self, keys: NDArray[np.uint64]) -> Determinants:
        bits = np.zeros((len(keys), 2, self.codec.string_words), np.uint64)
        return self._convert("decode", keys, bits)

    def determinants(self, listed: Determinants) -> list[Determinant]:
        return [ordering.determinant_of(o) for o in self.codec.to_occupations(listed.bits)]

    def _convert(self, kernel: str, keys: np.ndarray, bits: np.ndarray) -> Determinants:
        context = self.context()
        context.upload("batch", keys=keys, bits=bits, hashes=np.zeros(len(keys), np.uint64))
        self.backend.bind(kernel, self.codec, context)(len(keys))
        forms = (context[f"batch.{form}"] for form in ("keys", "hashes", "bits"))
        return Determinants(*map(self.backend.download, forms))

    def hamiltonian(self, among: Determinants) -> scipy.sparse.csr_array:
        """H less its constant. Every pair within two levels has an entry or two, even if 0."""
        return next(self._rows(self.context(), among, [range(len(among))], with_diagonal=True))

    def couplings(
        self, among: Determinants, blocks: Sequence[range]
    ) -> Iterator[scipy.sparse.csr_array]:
        """Blocks of rows of H, without each determinant's own energy."""
        return self._rows(self.context(), among, blocks, with_diagonal=False)

    def spin_square(self, among: Determinants) -> scipy.sparse.csr_array:
        """S^2, for restricted orbitals: a Hamiltonian that is all penalty."""
        context, n = self.context(), self.codec.orbitals
        nothing = {"one_body": np.zeros((2, n, n)), "two_body": np.zeros(1)}
        nothing["pair_index"] = np.zeros((2, n, n), np.int32)
        context.upload("hamiltonian", spin_penalty=1.0, **nothing)
        swaps = next(self._rows(context, among, [range(len(among))], with_diagonal=True))
        fewer, more = sorted(self.codec.electrons)
        m = (more - fewer) / 2
        return swaps + (m * (m + 1) + fewer) * scipy.sparse.eye_array(len(among), format="csr")

    def core_rows(
        self, core: Determinants, rows: range, leading: Determinants | None = None
    ) -> dict[str, Array]:
        """The fields of `Core` that hold these rows' couplings, which never leave the backend. If
        there are `leading` rows, only those have columns."""
        context = self.context()
        context["batch.drops_zeros"] = True
        if leading is None:
            upload_roster(context, "batch.roster", self.codec, core.bits)
            context["batch.bits"] = context["batch.roster.bits"]
        else:
            upload_roster(context, "batch.roster", self.codec, leading.bits, for_outsiders=True)
            places = np.searchsorted(core.hashes, leading.hashes).astype(np.int32)
            context.upload("batch", bits=core.bits, places=places)
        starts = self._fill_rows(context, rows, "couplings", np.float32)
        starts = np.pad(starts, (rows.start, len(core) - rows.stop), "edge")
        return {
            "row_starts": self.backend.upload(starts),
            "columns": context["batch.columns"],
            "elements": context["batch.couplings"],
        }

    def _rows(
        self, context: Context, among: Determinants, blocks: Sequence[range], with_diagonal: bool
    ) -> Iterator[scipy.sparse.csr_array]:
        context["batch.with_diagonal"] = with_diagonal
        upload_roster(context, "batch.roster", self.codec, among.bits)
        context["batch.bits"] = context["batch.roster.bits"]
        for rows in blocks:
            starts = self._fill_rows(context, rows, "elements", np.float64)
            if starts[-1] < 2**31:  # or SciPy would widen the columns to match
                starts = starts.astype(np.int32)
            entries = (
                self.backend.download(context[f"batch.{f}"]) for f in ("elements", "columns")
            )
            yield scipy.sparse.csr_array((*entries, starts), shape=(len(rows), len(among)))

    def _fill_rows(self, context: Context, rows: range, field: str, dtype: type) -> np.ndarray:
        """Counts the rows' entries, and then writes them to the batch. Returns their starts."""
        backend = self.backend
        kernel = backend.bind("hamiltonian_row", self.codec, context)

        def launch(row_starts: Array) -> None:
            for first in range(0, len(rows), ROWS_AT_ONCE):
                deadline.check("building H")
                context.update("batch", first_row=rows[first], row_starts=row_starts[first:])
                kernel(min(ROWS_AT_ONCE, len(rows) - first))

        lengths = backend.zeros(len(rows), np.int64)
        context.update("batch", columns=None)
        launch(lengths)
        starts = np.append(0, np.cumsum(backend.download(lengths)))
        columns, elements = (backend.empty(starts[-1], kind) for kind in (np.int32, dtype))
        context.update("batch", columns=columns, **{field: elements})
        if starts[-1]:
            launch(backend.upload(starts))
        return starts
