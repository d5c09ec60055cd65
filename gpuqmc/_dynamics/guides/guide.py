"""The guide, Phi: a wave function that is known on every determinant, and that stands in for the
walkers where they are missing. See kernels/guide.h."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from gpuqmc import _deadline as deadline
from gpuqmc._backends.base import Context
from gpuqmc._hamiltonian.system import System
from gpuqmc._tables import cluster
from gpuqmc._tables.ccsd import Amplitudes
from gpuqmc._tables.cluster import Reference
from gpuqmc._tables.model import Determinants, Model
from gpuqmc._tables.ordering import determinant_of, occupations_of, occupied_first

SURE_SHARE, ALL_BUT_SURE = 0.5, 1e-4  # `Cluster::sure_share`: in a step, and for a new core
DRAWN_TRIPLES = 24  # of the hundreds from which one connected quadruple is made


class Guide:
    """Of one state. It never changes, and knows of no backend, so a run's plan can find it and all
    replicas can share it. Orbitals are in the run's own order, and the first reference's row has a
    coefficient of 1."""

    def __init__(
        self, references: Sequence[Reference], correlation: float, is_crowded: bool = False
    ) -> None:
        """`correlation` is its best estimate of the state's energy, less the first reference's.
        A state `is_crowded` by low determinants. Its triples are damped, and make no quadruples."""
        self.references, self.correlation = tuple(references), correlation
        self.is_crowded = is_crowded
        self._uploaded: WeakKeyDictionary[Model, Context] = WeakKeyDictionary()

    @classmethod
    def of_one(cls, system: System, amplitudes: Amplitudes) -> "Guide":
        """On the system's own reference, with the energy of CCSD(T)."""
        reference = Reference(occupied_first(system)[0].reference, 1.0, amplitudes)
        return cls([reference], float(amplitudes.energies[1]))

    def reweighted(self, coefficients: Sequence[float]) -> "Guide":
        """With the same amplitudes, whose tables it shares."""
        pairs = zip(self.references, coefficients, strict=True)
        new = Guide(
            [replace(each, coefficient=c) for each, c in pairs], self.correlation, self.is_crowded
        )
        new._uploaded = self._uploaded
        return new

    @property
    def singles_ratio(self) -> float:
        """The weight of its singles over that of its doubles."""
        squares = [each.coefficient**2 for each in self.references]
        ratios = [each.amplitudes.singles_ratio for each in self.references]
        return math.fsum(np.multiply(squares, ratios)) / math.fsum(squares)

    def _occupations(self, orbitals: int) -> NDArray[np.bool_]:
        return np.array([occupations_of(each.determinant, orbitals) for each in self.references])

    def reference_bits(self, model: Model) -> NDArray[np.uint64]:
        return model.codec.to_bits(self._occupations(model.codec.orbitals))

    def reference_rows(self, model: Model) -> Determinants:
        return model.from_occupations(self._occupations(model.codec.orbitals))

    def leading_rows(self, model: Model, count: int) -> Determinants:
        """The references and about this many of their largest excitations, in order of hash."""
        return model.rows_of(cluster.leading_excitations(model.system, self.references, count))

    def scores(self, system: System) -> NDArray[np.int32]:
        """`Links::scores`: a rough size of Phi, which says how often a link is worth weighing."""
        return cluster.link_scores(system, self.references)

    def equip(self, context: Context, model: Model) -> None:
        """Points a context of this model at the tables, which are uploaded once."""
        if model not in self._uploaded:
            tables, bits = Context(model.backend), self.reference_bits(model)
            tables.upload(
                "cluster", **cluster.cluster_tables(model.system, self.references, self.is_crowded)
            )
            tables.upload("references", bits=bits, count=len(bits))
            self._uploaded[model] = tables
        context.share(self._uploaded[model], "cluster", "references")
        coefficients = np.array([each.coefficient for each in self.references], np.float32)
        context.upload(
            "cluster", coefficients=coefficients, drawn_triples=DRAWN_TRIPLES, sure_share=SURE_SHARE
        )

    def coefficients(self, model: Model, rows: Determinants, seed: int = 0) -> NDArray[np.float64]:
        """Phi on these rows. Above the quadruples of a reference it is a sample, by this seed."""
        deadline.check("the guide's coefficients")
        context = model.context()
        self.equip(context, model)
        context["links.seed"], context["cluster.sure_share"] = seed, ALL_BUT_SURE
        context.upload("batch", bits=rows.bits, hashes=rows.hashes, elements=np.zeros(len(rows)))
        model.backend.bind("cluster_coefficients", model.codec, context)(len(rows))
        return model.backend.download(context["batch.elements"])

    def arrays(self) -> dict[str, np.ndarray]:
        """What a run file keeps of it."""
        first = self.references[0]
        names = [field.name for field in fields(Amplitudes)]
        return {
            **{
                n: np.array([getattr(each.amplitudes, n) for each in self.references])
                for n in names
            },
            "references": self._occupations(sum(first.amplitudes.singles.shape) // 2),
            "coefficients": np.array([each.coefficient for each in self.references]),
            "is_crowded": np.array([self.is_crowded]),
            "correlation": np.array([self.correlation]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], system: System) -> "Guide":
        amplitudes = [arrays[field.name] for field in fields(Amplitudes)]
        if "references" not in arrays:  # before format 4 there was only the system's own
            return cls.of_one(system, Amplitudes(*amplitudes))
        stored = zip(arrays["references"], arrays["coefficients"], *amplitudes, strict=True)
        references = [Reference(determinant_of(o), float(c), Amplitudes(*t)) for o, c, *t in stored]
        return cls(references, float(arrays["correlation"][0]), bool(arrays["is_crowded"][0]))
