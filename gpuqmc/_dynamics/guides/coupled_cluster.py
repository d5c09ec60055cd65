"""The guide of one reference: Phi = (1 + T1 + T3) exp(T2) |0>. See kernels/cluster.h."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np
from numpy.typing import NDArray

from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._hamiltonian.system import System
from gpuqmc._tables import cluster
from gpuqmc._tables.ccsd import Amplitudes
from gpuqmc._tables.model import Determinants, Model


class ClusterGuide(Guide):
    def __init__(self, amplitudes: Amplitudes) -> None:
        super().__init__()
        self.amplitudes = amplitudes

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "ClusterGuide":
        return cls(Amplitudes(*(arrays[field.name] for field in fields(Amplitudes))))

    @property
    def correlation(self) -> float:
        """That of CCSD(T)."""
        return float(self.amplitudes.energies[1])

    @property
    def scaling(self) -> float:
        return cluster.doubles_scale(self.amplitudes) - 1

    @property
    def singles_ratio(self) -> float:
        return self.amplitudes.singles_ratio

    def references(self, model: Model) -> Determinants:
        return model.from_determinant(model.system.reference)

    def leading_rows(self, model: Model, count: int) -> Determinants:
        return model.rows_of(cluster.leading_excitations(model.system, self.amplitudes, count))

    def tables(self, model: Model) -> Mapping[str, object]:
        tables = cluster.cluster_tables(model.system, self.amplitudes)
        return tables | {"reference": self.references(model).bits}

    def scores(self, system: System) -> NDArray[np.int32]:
        return cluster.link_scores(system, self.amplitudes)

    def arrays(self) -> Mapping[str, np.ndarray]:
        return vars(self.amplitudes)
