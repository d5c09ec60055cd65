"""Excited states, diradicals and broken bonds, each by the command. See docs/references.md.

    python benchmarks/references.py small larger --folder scratch

The excitation energies and their geometries are from the QUEST database (Loos, Boggio-Pasqua,
Blondel, Lipparini and Jacquemin, JCTC 21, 8010; CC BY-SA 4.0). Square cyclobutadiene is from
Mahajan's free-projection AFQMC, F2 from Kossoski and Loos (2023), and H10 from Motta and others
(Phys. Rev. X 7, 031059). Cr2's energy is the usual one for this basis, which DMRG confirms.
"""

import argparse
import json
import resource
import time
from pathlib import Path
from typing import Any

from release import Installation

import gpuqmc

SYSTEMS = json.loads(Path(__file__).with_name("references_set.json").read_text())
SYSTEMS |= {
    f"n2-{bohr}": {"atoms": f"N 0 0 0; N 0 0 {bohr * 0.529177211}", "energy": energy}
    | {"basis": "cc-pvdz", "frozen": 2}
    for bohr, energy in ((3.0, -109.08622), (3.6, -108.99518), (4.2, -108.96695))
}
SYSTEMS["cr2"]["basis"] = Path(__file__).with_name("ahlrichs-sv.nw").resolve()
EV = 27.211386


class Runs:
    def __init__(self, installation: Installation, threads: int, patience: float) -> None:
        self._installation, self._threads, self._patience = installation, threads, patience
        self._cpu, self._wall = 0.0, 0.0

    def _command(self, words: str, output: str) -> gpuqmc.Result:
        def used() -> float:
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

        cpu, wall = used(), time.perf_counter()
        self._installation.command(f"{words} --threads {self._threads}")
        self._cpu += used() - cpu
        self._wall += time.perf_counter() - wall
        return gpuqmc.analyse(self._installation.folder / output)

    def run(self, name: str, state: str, accuracy: float, minutes: float) -> gpuqmc.Result:
        """A run that is there already goes on."""
        system, folder = SYSTEMS[name], self._installation.folder
        output, end = f"{name}{state.replace(' ', '')}.h5", f"--accuracy {accuracy}"
        end += f" --max-time {60 * minutes * self._patience}"
        if (folder / output).exists():
            return self._command(f"resume {output} {end}", output)
        atoms = system["atoms"].split("; ")
        (folder / f"{name}.xyz").write_text("\n".join([str(len(atoms)), "", *atoms, ""]))
        model = f"--basis {system['basis']} --frozen {system['frozen']}"
        return self._command(f"run {name}.xyz {model} {state} {end} --output {output}", output)

    def report(self, name: str, *cells: str) -> None:
        """With the time since the last report."""
        times = f"{self._cpu:.0f} CPU s", f"{self._wall:.0f} s"
        print("", name, self._installation.name, *cells, *times, "", sep=" | ", flush=True)
        self._cpu = self._wall = 0.0


def _gap(upper: gpuqmc.Result, lower: gpuqmc.Result, known: float) -> str:
    gap = upper - lower
    bound = "no bound" if gap.uncertainty is None else f"within {EV * gap.uncertainty:.3f}"
    return f"{upper.multiplicity}{upper.irrep} {EV * gap.energy - known:+.3f} eV, {bound}"


def _total(result: gpuqmc.Result, known: float) -> str:
    rung = result.to_dict()["rungs"][-1]
    error, bound = 1e3 * (result.energy - known), result.uncertainty
    stated = "no bound" if bound is None else f"within {1e3 * bound:.2f}"
    return f"{error:+.2f} +- {1e3 * result.error:.2f} mHa, {stated}, core {rung['core_size']}"


def spectrum(runs: Runs, name: str, accuracy: float, minutes: float) -> None:
    system = SYSTEMS[name]
    count = 1 + len(system["singlets"])
    ground, *singlets = runs.run(name, f"--states {count}", accuracy, 0.75 * minutes).states
    triplet = runs.run(name, "--multiplicity 3", accuracy, 0.25 * minutes)
    pairs = zip([*singlets, triplet], [*system["singlets"], system["triplet"]], strict=True)
    runs.report(name, *(_gap(state, ground, known) for state, known in pairs))


def double(runs: Runs, name: str) -> None:
    ground, upper = runs.run(name, "--states 2 --irrep Ag", 5e-3, 60).states
    runs.report(name, _gap(upper, ground, SYSTEMS[name]["double"]))


def singlet(runs: Runs, name: str, accuracy: float, minutes: float) -> None:
    result = runs.run(name, "--multiplicity 1 --irrep Ag", accuracy, minutes)
    runs.report(name, _total(result, SYSTEMS[name]["energy"]))


def with_copies(name: str, count: int) -> str:
    """Side by side, 100 angstrom apart."""
    one, atoms = SYSTEMS[name], []
    for k in range(count):
        atoms += [each.replace(" 0 ", f" {100 * k} ", 1) for each in one["atoms"].split("; ")]
    sums: dict[str, Any] = {key: count * one[key] for key in ("frozen", "energy")}
    SYSTEMS[f"{name}-x{count}"] = one | sums | {"atoms": "; ".join(atoms)}
    return f"{name}-x{count}"


LARGER = "cf2", "ketene", "nitrosomethane"
# The function, the systems, and its other arguments.
ITEMS: dict[str, tuple[Any, ...]] = {
    "small": (spectrum, ("formaldehyde", "nitroxyl"), 1e-3, 2),
    "larger": (spectrum, LARGER, 3.6e-3, 4),
    "tighter": (spectrum, LARGER, 1.5e-3, 11),
    "doubles": (double, ("cyclobutadiene", "glyoxal", "butadiene")),
    "square": (singlet, ("cyclobutadiene-square",), 5e-3, 15),
    "bonds": (singlet, ("f2-2.5", "n2-3.0", "n2-3.6", "n2-4.2", "h10-3.2"), 1e-3, 5),
    "copies": (singlet, (with_copies("f2-2.5", 2),), 2e-3, 15),
    "cr2": (singlet, ("cr2",), 2e-3, 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("items", nargs="+", choices=ITEMS, help="`tighter` goes on from `larger`")
    parser.add_argument("--only", nargs="+", help="of the items' systems")
    parser.add_argument("--folder", type=Path, default=Path("references"))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--patience", type=float, default=1, help="times each time limit")
    parser.add_argument("--release", type=Path, help="the packages of another, to run in turn")
    arguments = parser.parse_args()
    installations = [Installation("this", None, arguments.folder)]
    if arguments.release:
        installations.append(Installation("release", arguments.release, arguments.folder))
    for function, names, *others in map(ITEMS.__getitem__, arguments.items):
        for name in names:
            for each in installations if name in (arguments.only or names) else ():
                function(Runs(each, arguments.threads, arguments.patience), name, *others)


if __name__ == "__main__":
    main()
