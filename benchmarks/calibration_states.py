"""How often the bound holds for diradicals and excited states. See calibration.py.

    python benchmarks/calibration_states.py first --folder calibration

Most are a molecule that PySCF's FCI can solve, beside a distant closed shell whose own excitations
are higher. Their energies add, and their space is far too large to be solved.
"""

import argparse
import json
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import cache, partial

import numpy as np
from calibration import Record, calibrate, loaded
from calibration_set import Problem, active_space, apart, fluoride, molecule, named
from pyscf import fci

from gpuqmc._dynamics.run import Run
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.goal import Goal
from gpuqmc._runs.session import run_new
from gpuqmc._runs.watcher import Watcher


@dataclass(frozen=True)
class States:
    """The lowest of one total spin, in any irrep."""

    problem: Problem
    count: int
    exact: Callable[[], list[float]]


def _levels(atoms: str, basis: str, size: tuple[int, int], spin: int, count: int) -> list[float]:
    cas, labels = active_space(atoms, basis, *size, spin)
    (one_body, constant), two_body, found = cas.get_h1eff(), cas.get_h2eff(), []
    for irrep in range(2 ** int(labels.max()).bit_length()):
        solver = (fci.direct_spin1_symm if spin else fci.direct_spin0_symm).FCI()
        solver.set(
            conv_tol=1e-8, nroots=count + (count > 1), max_cycle=200, orbsym=labels, wfnsym=irrep
        )
        energies, vectors = solver.kernel(one_body, two_body, size[1], cas.nelecas, ecore=constant)
        vectors = vectors if count > 1 else [vectors]
        for energy, vector in zip(np.atleast_1d(energies), vectors, strict=True):
            if abs(solver.spin_square(vector, size[1], cas.nelecas)[1] - spin - 1) < 0.1:
                found.append(float(energy))
    return sorted(found)[:count]


def beside(
    other: Callable[[], Problem],
    atoms: str,
    basis: str,
    size: tuple[int, int],
    spin: int = 0,
    count: int = 1,
) -> States:
    """`size` is the electrons and orbitals, and `spin` is 2S."""
    whole = named(apart(molecule(atoms, basis, *size, spin), other()))
    levels = partial(_levels, atoms, basis, size, spin, count)
    return States(whole, count, lambda: [each + other().exact() for each in levels()])


def fluorine(bond: float, known: float) -> States:
    """The energies are from Kossoski and Loos (2023)."""
    problem = molecule(f"F 0 0 0; F 0 0 {bond}", "cc-pvdz", 14, 26, 0, known, 2e-4)
    return States(named(problem), 1, lambda: [known])


neon = partial(molecule, "Ne", "cc-pvdz", 8, 13)
_TWISTED = "C 0 0 .73; C 0 0 -.73; H .92 0 1.3; H -.92 0 1.3; H 0 .92 -1.3; H 0 -.92 -1.3"
_WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
_FORMALDEHYDE = "C 0 0 -0.603; O 0 0 0.605; H 0 0.935 -1.182; H 0 -0.935 -1.182"
_NITROXYL = "O 0.112 0 1.140; N -0.237 0 -0.019; H 0.625 0 -0.621"
_METHYLENE = "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"
_AMINO = "N 0 0 0; H 0 0.8 0.64; H 0 -0.8 0.64"
_SQUARE = "H .7 .7 0; H -.7 .7 0; H .7 -.7 0; H -.7 -.7 0"
_INSERTION = "Be 0 0 0; H 0 0.675 1.455; H 0 -0.675 1.455"

Half = dict[str, Callable[[], States]]
# By family: the half on which a rule may be built, and the half that is held out.
FAMILIES: dict[str, tuple[Half, Half]] = {
    "diradicals": (
        {
            "f2-2.5": lambda: fluorine(2.5, -199.0576464),
            "o2-singlet-ne": lambda: beside(neon, "O 0 0 0; O 0 0 1.21", "6-31g", (12, 12)),
            "hf-2.4-hf": lambda: beside(fluoride, "F 0 0 0; H 0 0 2.4", "6-311g", (8, 13)),
            "h4-square-ne": lambda: beside(neon, _SQUARE, "cc-pvdz", (4, 20)),
            "c2-1.5-hf": lambda: beside(fluoride, "C 0 0 0; C 0 0 1.5", "6-31g", (8, 13)),
        },
        {
            "f2-1.8": lambda: fluorine(1.8, -199.08120475),
            "twisted-ethene-hf": lambda: beside(fluoride, _TWISTED, "sto-3g", (8, 10)),
            "nh-singlet-ne": lambda: beside(neon, "N 0 0 0; H 0 0 1.04", "cc-pvdz", (6, 13)),
            "beh2-insertion-hf": lambda: beside(fluoride, _INSERTION, "6-311g", (4, 18)),
            "bh-3.0-ne": lambda: beside(neon, "B 0 0 0; H 0 0 3.0", "cc-pvdz", (4, 18)),
            "cl2-3.0-ne": lambda: beside(neon, "Cl 0 0 0; Cl 0 0 3.0", "6-31g", (14, 12)),
        },
    ),
    "excited states": (
        {
            "water-ne": lambda: beside(neon, _WATER, "6-31g", (8, 12), 0, 3),
            "nh2-hf": lambda: beside(fluoride, _AMINO, "6-31g", (7, 12), 1, 3),
            "bh-hf": lambda: beside(fluoride, "B 0 0 0; H 0 0 1.23", "cc-pvdz", (4, 18), 0, 3),
            "formaldehyde-ne": lambda: beside(neon, _FORMALDEHYDE, "sto-3g", (12, 10), 0, 3),
        },
        {
            "ch2-singlets-hf": lambda: beside(fluoride, _METHYLENE, "6-311g", (6, 13), 0, 3),
            "ch2-triplets-ne": lambda: beside(neon, _METHYLENE, "6-31g", (6, 12), 2, 2),
            "nitroxyl-ne": lambda: beside(neon, _NITROXYL, "6-31g", (12, 10), 0, 3),
            "cn-hf": lambda: beside(fluoride, "C 0 0 0; N 0 0 1.17", "6-31g", (9, 11), 1, 3),
            "c2-ne": lambda: beside(neon, "C 0 0 0; C 0 0 1.25", "6-31g", (8, 11), 0, 3),
        },
    ),
}


class Statements(Watcher):
    """What a user would be told of each state, after each measurement of one of its rungs."""

    def __init__(self) -> None:
        self.bounds: dict[tuple[int, float, float], None] = {}  # state, energy and uncertainty

    def note(self, run: Run) -> None:
        for number, each in enumerate(run.states):
            bound = each.state.climb and each.state.climb.best_bound()
            if bound and bound.uncertainty is not None:
                self.bounds[number, bound.rung.energy, bound.uncertainty] = None

    def update(self, goal: Goal, now: float) -> None:
        self.note(goal.run)


def _record(name: str, states: States, seed: int, arguments: argparse.Namespace) -> Record:
    if not (kept := arguments.exact_folder / f"{name}-exact.json").exists():
        kept.write_text(json.dumps(states.exact()))
    exact, heard = json.loads(kept.read_text()), Statements()
    options = {"accuracy": 1e-3, "max_time": arguments.seconds, "seed": seed, "threads": 1}
    system, options["states"] = loaded(name, states.problem), states.count
    first = run_new(system, options, Ranks(), lambda *_: nullcontext(heard))
    climbs = [each.state.climb for each in (first, *first.excited)]
    ended = [bound.rung.energy if (bound := c and c.best_bound()) else 0.0 for c in climbs]
    exact = np.array(exact)[np.argsort(np.argsort(ended))].tolist()  # in the run's own order
    return {
        "name": name,
        "status": first.facts.status,
        "ladder": first.state.scheme.rungs,
        "reason": first.state.scheme.reason,
        "exact": exact,
        "doubt": states.problem.doubt,
        "is_wrong_spin": first.facts.multiplicity != states.problem.multiplicity,
        "bounds": [[energy - exact[k], bound] for k, energy, bound in heard.bounds],
        "rungs": [list(map(asdict, climb.rungs)) for climb in climbs if climb],
    }


def runs_of(name: str, build: Callable[[], States], arguments: argparse.Namespace) -> list[Record]:
    states, records = cache(build), []
    for seed in range(1, arguments.seeds + 1):
        if not (path := arguments.folder / f"{name}-{seed}.json").exists():
            path.write_text(json.dumps(_record(name, states(), seed, arguments)))
        records.append(record := json.loads(path.read_text()))
        stated = " ".join(f"{1e3 * e:+.2f}/{1e3 * bound:.2f}" for e, bound in record["bounds"])
        print(f"{name}, seed {seed}, {record['ladder']}, error/bound, mHa: {stated}", flush=True)
    return records


if __name__ == "__main__":
    calibrate(argparse.ArgumentParser(description=__doc__), FAMILIES, runs_of, seconds=120)
