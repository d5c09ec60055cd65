"""The linked ladder's time, memory and error, beside another installation and CCSDT(Q).

    python benchmarks/time_to_fci.py CASE [NAME ...] --folder scratch [--other PATH]

Each case runs alone, on all its systems or on those that are named. Times are of the whole
command, and ratios are of CPU seconds. See docs/performance.md.

The energies in time_to_fci.json are extrapolated selected CI, from Yao, Giner, Li, Toulouse and
Umrigar (arXiv:2004.10059) and, for the oxides, from Williams and others (Phys. Rev. X 10, 011041).
Benzene's is the consensus of the blind test by Eriksen and others (arXiv:2008.02678).
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import accuracy_set
import mid_size_set
from pyscf import gto, scf

from gpuqmc._hamiltonian.one_thread import one_thread
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system, write_fcidump

Arguments = argparse.Namespace
STORED = json.loads(Path(__file__).with_suffix(".json").read_text())
MOLECULES = accuracy_set.MOLECULES | mid_size_set.MOLECULES
FCI = accuracy_set.FCI | mid_size_set.FCI | {n: s["energy"] for n, s in STORED["systems"].items()}
MID_SIZE = "o3 s3 f2o cl2o oclo fo2 cloo clf3 foof cloocl clo3 s4 butadiene"
COLUMNS = "error, mHa | noise | bound | status | core | CPU seconds | wall seconds | MB"


def mean_field(name: str) -> tuple[scf.hf.SCF, int]:
    """And how many orbitals are frozen."""
    if of := MOLECULES.get(name):
        mol = gto.M(atom=of.atoms, basis=of.basis, symmetry=of.group, spin=of.spin, verbose=0)
        return scf.RHF(mol).run(conv_tol=1e-11), of.frozen
    system = STORED["systems"][name]
    given = {"basis": system["basis"], "unit": system["unit"], "spin": system["spin"]}
    if own := STORED["bases"].get(system["basis"]):
        elements = {element for element, _ in system["atoms"]}
        given["basis"] = {each: gto.basis.parse(own[each]["basis"]) for each in elements}
        given["ecp"] = {each: gto.basis.parse_ecp(own[each]["ecp"]) for each in elements}
    mol = gto.M(atom=system["atoms"], symmetry=True, verbose=0, **given)
    if mol.groupname != system["group"]:  # a linear molecule
        mol.build(symmetry=system["group"])
    field = scf.RHF(mol).set(irrep_nelec=system.get("irrep_nelec", {}))
    return field.run(conv_tol=1e-9), system["frozen"]


def source_of(name: str, folder: Path) -> str:
    path = folder / f"{name}.FCIDUMP"
    if name != "butadiene" and not path.exists():
        field, frozen = mean_field(name)
        write_fcidump(load_system(field, SystemOptions(frozen=frozen)), path)
    return name if name == "butadiene" else str(path.resolve())


@dataclass(frozen=True)
class Outcome:
    error: float  # in mHa
    seconds: float
    megabytes: float
    cells: str


def run(name: str, arguments: Arguments, *options: str, is_other: bool = False) -> Outcome:
    command = [sys.executable, "-m", "gpuqmc", "run", source_of(name, arguments.folder), *options]
    command += ["--json", "--overwrite", "--output=timed.h5", "--backend=cpu"]
    command += [f"--{option}" for option in arguments.option]
    environment = os.environ | ({"PYTHONPATH": arguments.other} if is_other else {})
    started = time.perf_counter()
    with subprocess.Popen(
        command,
        cwd=arguments.folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        assert process.stdout
        found, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
    wall = time.perf_counter() - started
    kept = arguments.folder / f"{name}-{'other' if is_other else 'ours'}.json"
    kept.write_text(json.dumps(found))
    values = (found["energy"] or math.nan) - FCI[name], found["error"], found["uncertainty"]
    error, noise, bound = (math.nan if value is None else 1e3 * value for value in values)
    seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6
    core = found["rungs"][-1]["core_size"] if found.get("rungs") else 0
    cells = f"{error:+.2f} | {noise:.2f} | {bound:.2f} | {found['status']} | {core:,}"
    return Outcome(
        error, seconds, megabytes, f"{cells} | {seconds:.1f} | {wall:.1f} | {megabytes:.0f}"
    )


def _beside_other(arguments: Arguments, names: str, *options: str) -> Iterator[str]:
    yield f"| system | installation | {COLUMNS} |"
    ratios = []
    for name in arguments.names or names.split():
        ours = run(name, arguments, "--threads=1", *options)
        yield f"| {name} | this | {ours.cells} |"
        if arguments.other:
            theirs = run(name, arguments, "--threads=1", *options, is_other=True)
            yield f"| {name} | the other | {theirs.cells} |"
            ratios.append(ours.seconds / theirs.seconds)
    if ratios:
        mean = statistics.geometric_mean(ratios)
        yield f"Geometric mean of our time over the other's: {mean:.2f}"


def release(arguments: Arguments) -> Iterator[str]:
    """To 1 mHa, beside the other installation."""
    return _beside_other(arguments, "o3 s3 so2 cl2-tz h2o2-tz", "--accuracy=1e-3")


def small(arguments: Arguments) -> Iterator[str]:
    """The same for small molecules, and then the paper's method at a set population."""
    yield from _beside_other(arguments, "n2 water c2 n2-3.0 water-stretched o2", "--accuracy=1e-3")
    yield from _beside_other(arguments, "n2", "--walkers=3e4", "--steps=2000")


def ccsdt_q(name: str) -> tuple[float, float]:
    """PySCF's error in mHa, and its seconds."""
    from pyscf.cc import rccsdt  # from PySCF 2.14 on

    with one_thread():
        (field, frozen), started = mean_field(name), time.process_time()
        solver = rccsdt.RCCSDT(field, frozen).run(conv_tol=1e-5, conv_tol_normt=1e-3)
        error = solver.e_tot + solver.ccsdt_q()[1] - FCI[name]
    return 1e3 * error, time.process_time() - started


def peer(arguments: Arguments) -> Iterator[str]:
    """To 1 mHa, beside PySCF's CCSDT(Q)."""
    yield f"| system | {COLUMNS} | error of CCSDT(Q) | its seconds |"
    ratios = []
    for name in arguments.names or ["h2o2", "co2", "o3", "s3"]:
        ours, (error, seconds) = (
            run(name, arguments, "--threads=1", "--accuracy=1e-3"),
            ccsdt_q(name),
        )
        ratios.append(ours.seconds / seconds)
        yield f"| {name} | {ours.cells} | {error:+.2f} | {seconds:.0f} |"
    yield f"Geometric mean of our time over CCSDT(Q)'s: {statistics.geometric_mean(ratios):.2f}"


def _on_two_cores(arguments: Arguments, minutes: dict[str, int], accuracy: float) -> Iterator[str]:
    yield f"| system | {COLUMNS} |"
    errors = []
    for name in arguments.names or minutes:
        limits = f"--accuracy={accuracy}", f"--max-time={60 * minutes.get(name, 5)}"
        errors.append((ours := run(name, arguments, "--threads=2", *limits)).error)
        yield f"| {name} | {ours.cells} |"
    yield f"Root-mean-square error: {math.hypot(*errors) / math.sqrt(len(errors)):.2f} mHa"


def molecules(arguments: Arguments) -> Iterator[str]:
    """To 2 mHa, or for five minutes."""
    return _on_two_cores(arguments, dict.fromkeys(MID_SIZE.split(), 5), 2e-3)


def oxides(arguments: Arguments) -> Iterator[str]:
    return _on_two_cores(arguments, {"tio": 3, "cro": 3, "cuo": 15}, 2e-3)


def benzene(arguments: Arguments) -> Iterator[str]:
    return _on_two_cores(arguments, {"benzene-blind": 60}, 3e-3)


def main() -> None:
    cases = {case.__name__: case for case in (release, peer, molecules, oxides, benzene, small)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("names", nargs="*", metavar="NAME", help="(default: all of the case)")
    parser.add_argument("--folder", type=Path, required=True, help="for inputs and outputs")
    parser.add_argument("--other", metavar="PATH", help="the PYTHONPATH of another installation")
    parser.add_argument("--option", action="append", default=[], help="of each run, as seed=2")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.names) - set(FCI):
        parser.error(f"unknown system {unknown.pop()}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for line in cases[arguments.case](arguments):
        print(line, flush=True)


if __name__ == "__main__":
    main()
