"""Sets walkers by hand, and reads them back in PySCF's order of determinants."""

import numpy as np
from molecules import determinants

from gpuqmc._dynamics.step.replica import Replica
from gpuqmc._dynamics.step.subspace_tables import install
from gpuqmc._dynamics.step.subspaces import Subspaces
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._tables.model import Model
from gpuqmc._tables.ordering import in_given_order, occupations_of


class Workbench:
    def __init__(self, system, backend, generator="auto", codec=None):
        self.model = model = Model(system, backend, generator, codec)
        given = determinants(system.orbitals, system.electrons)
        occupations = np.array([occupations_of(d, system.orbitals) for d in given])
        self.space = model.from_occupations(occupations[:, :, model.order])
        self.signs = np.array(
            [in_given_order(d, model.order)[1] for d in model.determinants(self.space)]
        )
        self.place = {key.tobytes(): place for place, key in enumerate(self.space.keys)}
        self.reference = given.index(system.reference)

    def replica(self, weights, core=(), effort=1, trial=None, **options):
        """A `trial` function maps places to coefficients, with the reference first."""
        trial = trial or {self.reference: self.signs[self.reference]}
        options["coefficients"] = np.array([*trial.values()]) * self.signs[[*trial]]
        listed = np.flatnonzero((weights != 0) | np.isin(np.arange(len(weights)), core))
        core = self.space[np.array(core, int)]
        reference = self.space[[*trial]]
        return make_replica(
            self.model, self.space[listed], (weights * self.signs)[listed], reference,
            core[np.argsort(core.hashes)], effort, **options,
        )  # fmt: skip

    def places(self, keys):
        return np.array([self.place[key.tobytes()] for key in keys], int)

    def column(self, replica, name):
        """One column of the list, spread over the whole space."""
        values = stored(replica, name)
        spread = np.zeros((len(self.space), *values.shape[1:]))
        spread[self.places(stored(replica, "keys"))] = values
        return spread * self.signs if name == "weights" else spread


def make_replica(
    model, listed, weights, reference, core, effort=1, guide=None, coefficients=(1,), **options
):
    replica = Replica(model, Settings(**options), Ranks())
    model.generator.equip(replica.context, 0.3)
    replica.context.update("step", effort=effort)
    replica.populate(listed, weights)
    install([replica], Subspaces(core, reference, np.array(coefficients, np.float32)), guide=guide)
    return replica


def without_guesses(replica):
    """A generator whose rows expect no rise leaves every gap to be found exactly."""
    rows = replica.model.backend.download(replica.context["generator.rows"]).copy()
    rows.view(np.float32)[:, 3] = -1e30
    replica.context.upload("generator", rows=rows)


def stored(replica, name):
    return np.concatenate(list(replica.walkers.pieces(name)))


def spawn(replica, number, tau, shift=0.0):
    """The first stages of a step, which leave the weights as they are. Returns the records."""
    replica.context.update("step", number=number, tau=tau, shift=shift)
    spawns, kernels = replica.spawns, replica.kernels
    spawns.collect(kernels.spawn, replica.walkers.count, 0)
    replica.shift_kind.before_initiator_rule(replica)
    kernels.confirm(spawns.count)
    replica.shift_kind.after_initiator_rule(replica)
    return replica.model.backend.download(replica.context["spawns.records"][: spawns.count])
