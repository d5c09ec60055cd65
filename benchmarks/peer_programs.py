"""Writes inputs for NECI, HANDE and Dice, runs them, and reads their output."""

import re
import resource
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from turns import Runner

from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.load import load_system, write_fcidump

DAMPING = 0.03  # of the shift, in each step


@dataclass(frozen=True)
class Job:
    fcidump: Path
    electrons: int
    walkers: int
    first_walkers: int
    steps: int
    tau: float | None  # None lets NECI search for it
    threshold: float = 3
    core_size: int = 0
    trial_size: int = 0
    core_delay: int = 0
    adaptive_shift: bool = True  # this and the next are for NECI alone
    spin_pairs: bool = False


@dataclass(frozen=True)
class Trace:
    """One entry a report."""

    steps: np.ndarray
    walkers: np.ndarray
    determinants: np.ndarray
    initiators: np.ndarray
    seconds_per_step: np.ndarray
    numerator: np.ndarray  # of the correlation energy, or of the total with a trial function
    denominator: np.ndarray
    tau: float  # at the end


def job_for(
    name: str, folder: Path, walkers: int, first: int, steps: int, tau: float | None
) -> Job:
    system, fcidump = load_system(name, SystemOptions()), folder / f"{name}.FCIDUMP"
    if not fcidump.exists():
        write_fcidump(system, fcidump)
    return Job(fcidump, sum(system.electrons), walkers, first, steps, tau)


def _prepare(folder: Path, name: str, text: str, fcidump: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.iterdir():
        old.unlink()
    (folder / name).write_text(text)
    (folder / "FCIDUMP").symlink_to(fcidump.resolve())


def _run(executable: Path, folder: Path, name: str, text: str, fcidump: Path) -> str:
    """A folder that holds a finished run of the same input is read, and not run again.

    The file `finished` holds its CPU seconds.
    """
    script, log, done = folder / name, folder / "output", folder / "finished"
    if not (done.exists() and script.read_text() == text):
        _prepare(folder, name, text, fcidump)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        with log.open("w") as output:
            command = [str(executable.resolve()), name]
            subprocess.run(command, cwd=folder, stdout=output, stderr=output, check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        done.write_text(str(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime))
    return log.read_text()


def _neci_input(job: Job, damping: float = 0.02) -> str:
    if job.tau is None:
        tau = [
            "tau-values start user-defined 0.005",
            "tau-search algorithm conventional stop-condition var-shift "
            f"maxwalkerbloom {job.threshold}",
        ]
    else:
        tau = [f"tau-values start user-defined {job.tau}"]
    spaces = []
    if job.core_size:
        spaces += [f"semi-stochastic {job.core_delay}", f"pops-core {job.core_size}"]
    if job.trial_size:
        spaces += [f"trial-wavefunction {job.core_delay}", f"pops-trial {job.trial_size}"]
    lines = [
        "title",
        "system read",
        f"electrons {job.electrons}",
        "spin-restrict 0",
        "freeformat",
        "nobrillouintheorem",
        "nonuniformrandexcits pchb manual unif:unif unif-unif:fast-fast",
        *(["hphf 0"] if job.spin_pairs else []),
        "endsys",
        "calc",
        "methods\nmethod vertex fcimc\nendmethods",
        f"totalwalkers {job.walkers}",
        f"startsinglepart {job.first_walkers}",
        f"nmcyc {job.steps}",
        f"seed 1\ndiagshift 0\njump-shift\nstepsshift 1\nshiftdamp {damping}",
        *tau,
        f"truncinitiator\naddtoinitiator {job.threshold}",
        "allrealcoeff\nrealspawncutoff 0.01",
        *(["auto-adaptive-shift\naas-matele2"] if job.adaptive_shift else []),
        "memoryfacpart 5\nmemoryfacspawn 5",
        *spaces,
        "endcalc",
        "logging\nnomcoutput\nendlog",
        "end",
    ]
    return "\n".join(lines) + "\n"


def neci_runner(executable: Path, folder: Path, job: Job) -> Runner:
    """Its restoring term rings under the adaptive shift, so it keeps a population of its own."""

    def walkers_in(line: str) -> float | None:
        return None if line.lstrip().startswith("#") else float(line.split()[4])

    _prepare(folder, "neci.inp", _neci_input(job, DAMPING), job.fcidump)
    return Runner("NECI", [str(executable.resolve()), "neci.inp"], folder, "FCIMCStats", walkers_in)


def _neci_columns(statistics: Path, *wanted: str) -> list[np.ndarray]:
    header = next(line for line in statistics.read_text().splitlines() if "1.Step" in line)
    names = {
        name: int(number) - 1 for number, name in re.findall(r"(\d+)\.\s?([A-Za-z]\S*)", header)
    }
    table = np.loadtxt(statistics, ndmin=2)
    return [table[:, names[name]] for name in wanted]


def run_neci(executable: Path, folder: Path, job: Job) -> Trace:
    _run(executable, folder, "neci.inp", _neci_input(job), job.fcidump)
    energy = (
        ("TrialNumerator", "TrialDenom") if job.trial_size else ("NumContribtoE", "HFContribtoE")
    )
    wanted = "Step", "TotWalkers", "UniqueDets", "IterTime", *energy, "TotImagTime"
    steps, walkers, rows, seconds, numerator, denominator, time = _neci_columns(
        folder / "FCIMCStats", *wanted
    )
    (initiators,) = _neci_columns(folder / "INITIATORStats", "InitDets")
    tau = round((time[-1] - time[-11]) / 10, 4)
    return Trace(steps, walkers, rows, initiators, seconds, numerator, denominator, tau)


def hande_runner(executable: Path, folder: Path, job: Job, generator: str) -> Runner:
    megabytes = job.walkers // 5000 + 100
    text = f"""
system = read_in {{ int_file = "FCIDUMP", nel = {job.electrons}, ms = 0 }}
fciqmc {{
    sys = system,
    qmc = {{
        tau = {job.tau}, rng_seed = 1, init_pop = {job.first_walkers},
        mc_cycles = 1, nreports = {job.steps}, target_population = {job.walkers},
        vary_shift_from = "proje", real_amplitudes = true, spawn_cutoff = 0.01,
        initiator = true, initiator_threshold = {job.threshold}, excit_gen = "{generator}",
        shift_damping = {DAMPING}, shift_harmonic_crit_damp = true,
        shift_harmonic_forcing_two_stage = true,
        state_size = -{megabytes}, spawned_state_size = -{megabytes},
    }},
}}
"""

    def walkers_in(line: str) -> float | None:
        row = line.replace("#", " ").split()
        return float(row[4]) if len(row) == 9 and row[0].isdigit() and "E" in row[4] else None

    _prepare(folder, "hande.lua", text, job.fcidump)
    return Runner("HANDE", [str(executable.resolve()), "hande.lua"], folder, "output", walkers_in)


@dataclass(frozen=True)
class SelectedCi:
    variational: float
    energy: float  # with its second-order correction
    error: float
    seconds: float


def run_dice(
    executable: Path,
    folder: Path,
    fcidump: Path,
    threshold: float,
    target_error: float,
) -> SelectedCi:
    """Heat-bath selected CI at eps1 = `threshold`, with a semi-stochastic correction."""
    alpha, beta = load_system(fcidump, SystemOptions()).reference
    lines = [
        f"nocc {len(alpha) + len(beta)}",
        " ".join(map(str, [2 * p for p in alpha] + [2 * p + 1 for p in beta])),
        "end",
        f"schedule\n0 {max(threshold, 2e-3)}\n2 {threshold}\nend",
        "maxiter 7\ndE 1e-5\nnoio",
        "epsilon2 1e-7\nsampleN 200",
        f"epsilon2Large {2e-5 if len(alpha) > 5 else 1e-5}",
        f"targetError {target_error}",
        *(["Treversal 1"] if alpha == beta else []),
    ]
    output = _run(executable, folder, "input.dat", "\n".join(lines) + "\n", fcidump)
    variational = re.findall(r"Variational calculation result.*?\n +0 +(\S+)", output, re.S)[-1]
    energy, error = re.findall(r"PTEnergy: +(\S+) \+/- +(\S+)", output)[-1]
    seconds = float((folder / "finished").read_text())
    return SelectedCi(float(variational), float(energy), float(error), seconds)
