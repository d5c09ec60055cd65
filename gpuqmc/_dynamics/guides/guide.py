"""The guide, Phi: a wave function that is known on every determinant, and that stands in for the
walkers where they are missing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from gpuqmc._backends.base import Context
from gpuqmc._hamiltonian.system import System
from gpuqmc._tables.model import Determinants, Model


class Guide(ABC):
    """Of one state, with one reference or several. It never changes, and knows of no backend, so a
    run's plan can find it and all replicas can share it. Orbitals are in the run's own order."""

    def __init__(self) -> None:
        self._uploaded: WeakKeyDictionary[Model, Context] = WeakKeyDictionary()

    @property
    @abstractmethod
    def correlation(self) -> float:
        """Its best estimate of the state's energy, less that of the first reference."""

    @property
    @abstractmethod
    def scaling(self) -> float:
        """The share by which its doubles were enlarged, to give it that energy."""

    @property
    @abstractmethod
    def singles_ratio(self) -> float:
        """The weight of its singles over that of its doubles."""

    @abstractmethod
    def references(self, model: Model) -> Determinants:
        """The rows that it is built on. The first has a coefficient of 1."""

    @abstractmethod
    def leading_rows(self, model: Model, count: int) -> Determinants:
        """The references and about this many of their largest excitations, in order of hash."""

    @abstractmethod
    def tables(self, model: Model) -> Mapping[str, object]:
        """The fields of `Cluster`, from which kernels find Phi on any row."""

    @abstractmethod
    def scores(self, system: System) -> NDArray[np.int32]:
        """`Links::scores`: a rough size of Phi, which says how often a link is worth weighing."""

    @abstractmethod
    def arrays(self) -> Mapping[str, np.ndarray]:
        """What a run file keeps of it."""

    def equip(self, context: Context, model: Model) -> None:
        """Points a context of this model at the tables, which are uploaded once."""
        if model not in self._uploaded:
            tables = Context(model.backend)
            tables.upload("cluster", **self.tables(model))
            self._uploaded[model] = tables
        context.share(self._uploaded[model], "cluster")

    def coefficients(self, model: Model, rows: Determinants, seed: int = 0) -> NDArray[np.float64]:
        """Phi on these rows. Above the quadruples of a reference it is a sample, by this seed."""
        return model.backend.download(self._evaluated(model, rows, seed)["batch.elements"])

    def classes(self, model: Model, rows: Determinants) -> NDArray[np.int32]:
        """Each row's level of excitation from the nearest reference, with singles counted as
        doubles. The rows of one class share a shift."""
        return model.backend.download(self._evaluated(model, rows)["batch.columns"])

    def _evaluated(self, model: Model, rows: Determinants, seed: int = 0) -> Context:
        context, references = model.context(), self.references(model)
        self.equip(context, model)
        context.upload("references", bits=references.bits, count=len(references))
        context["links.seed"] = seed
        results = {"elements": np.zeros(len(rows)), "columns": np.zeros(len(rows), np.int32)}
        context.upload("batch", bits=rows.bits, hashes=rows.hashes, **results)
        model.backend.bind("cluster_coefficients", model.codec, context)(len(rows))
        return context
