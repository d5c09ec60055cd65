"""A state that has orbitals, references and a ladder of its own."""

import json
from dataclasses import asdict, dataclass

import h5py
import numpy as np

from gpuqmc._dynamics.guides.guide import Guide
from gpuqmc._hamiltonian.storage import put_array, read_system, write_system
from gpuqmc._hamiltonian.system import Determinant, Guess, System
from gpuqmc._hamiltonian.turning import Turn
from gpuqmc._statistics.linked_rung import LinkedRung
from gpuqmc._tables.ordering import determinant_of, occupations_of


@dataclass(frozen=True, eq=False)
class Neighbour:
    """Another state of the same symmetry, which is lower or near."""

    wave: Guess  # its leading determinants, in our orbitals
    gap: float  # its energy, less ours
    doubt: float  # of that


@dataclass(frozen=True, eq=False)
class OwnState:
    system: System  # in its orbitals, with its term, and its leading determinants as the guess
    turn: Turn | None  # from the user's orbitals, if they could be turned
    reference: Determinant  # that leads it in the user's orbitals
    guide: Guide
    scale: float  # of the Hamiltonian's energies
    neighbours: tuple[Neighbour, ...] = ()
    pilot: LinkedRung | None = None  # the rung that has measured the guess, until the run starts
    overlap: float = 0.0  # that rung's, as `Climb` has it

    def write(self, group: h5py.Group) -> None:
        write_system(group.create_group("system"), self.system)
        put_array(group, "reference", occupations_of(self.reference, self.system.orbitals))
        put_array(group, "numbers", np.array([self.scale, self.overlap]))
        if self.turn is not None:
            put_array(group, "turn", self.turn)
        for name, array in self.guide.arrays().items():
            put_array(group, f"guide/{name}", array)
        if self.pilot:
            group["pilot"] = json.dumps(asdict(self.pilot))
        put_array(group, "gaps", np.array([(each.gap, each.doubt) for each in self.neighbours]))
        for k, each in enumerate(self.neighbours):
            for name, array in vars(each.wave).items():
                put_array(group, f"neighbours/{k}/{name}", array)

    @classmethod
    def read(cls, group: h5py.Group) -> "OwnState":
        def arrays(name: str) -> dict[str, np.ndarray]:
            return {key: data[()] for key, data in group[name].items()}

        system, (scale, overlap) = read_system(group["system"]), group["numbers"][()].tolist()
        return cls(
            system,
            group["turn"][()] if "turn" in group else None,
            determinant_of(group["reference"][()]),
            Guide.from_arrays(arrays("guide"), system),
            scale,
            tuple(
                Neighbour(Guess(**arrays(f"neighbours/{k}")), *gap)
                for k, gap in enumerate(group["gaps"][()].tolist())
            ),
            LinkedRung(**json.loads(group["pilot"][()])) if "pilot" in group else None,
            overlap,
        )
