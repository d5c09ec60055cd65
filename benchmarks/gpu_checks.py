"""The checks of .ci/gpu. Each says whether it has passed, and in a line what it found.

Nothing here imports gpuqmc or PySCF before .ci/gpu has installed them.
"""

import json
import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from gpu_machine import ROOT, Failure, Machine, last_line

Outcome = tuple[bool, str]

GPUQMC = sys.executable, "-m", "gpuqmc"
# For each molecule: the accuracy, and the seconds in which an H100 should reach it.
TARGETS = {"butadiene": (1e-3, 60), "benzene": (2e-3, 300)}
SPEED_UP = 20  # of a walker-step, over all the cores of the machine
STEP_WALKERS = 1e7
PAPER_JOB = ROOT / "benchmarks/paper/butadiene-1e8-adaptive-shift-na10.toml"
PAPER_ENERGY, PAPER_ERROR = -155.5584, 2e-4
SAVING_SECONDS = 20  # that are left to a run, after its last step
# A rehearsal runs N2, with few walkers. Its FCI energy is the one that the tests use.
SMALL, SMALL_ENERGY, FEW_WALKERS = "n2", -109.278339, 1e4


def _backend(machine: Machine) -> str:
    return "--backend=cpu" if machine.is_rehearsal else "--backend=cuda"


def _measured(machine: Machine, *words: object) -> dict[str, Any]:
    """The command's JSON, with its seconds from start to end. It is added to the report."""
    finished = machine.run(*GPUQMC, *words, "--json").require_success()
    found = json.loads(finished.output) | {"wall_seconds": finished.seconds}
    about = {"command": " ".join(map(str, ("gpuqmc", *words))), "device": machine.device}
    machine.add_to("benchmarks.jsonl", json.dumps(about | {"cores": machine.cores} | found))
    return found


def _run(machine: Machine, *words: object) -> dict[str, Any]:
    """It stops by itself before the deadline, and so reports what it has."""
    if (seconds := machine.seconds_left() - SAVING_SECONDS) < 1:
        raise Failure("no time was left for it")
    limits = f"--max-time={seconds:.0f}", "--output=run.h5", "--overwrite"
    return _measured(machine, "run", *words, _backend(machine), *limits)


def selftest(machine: Machine) -> Outcome:
    report = machine.reports / "selftest.json"
    report.unlink(missing_ok=True)
    command = (sys.executable, ROOT / "tests/cuda/rehearsal.py") if machine.is_rehearsal else GPUQMC
    finished = machine.run(*command, "selftest", f"--report={report}")
    if not report.exists():
        finished.require_success()
    found = json.loads(report.read_text())
    failures = [run["failure"] for run in found["runs"]] + [found["speed_failure"]]
    agreed = f"{failures[:-1].count(None)} of {len(found['runs'])} runs agree with the CPU"
    return found["passed"], "; ".join([agreed, *filter(None, failures)][:2])


def tests(machine: Machine) -> Outcome:
    """But for the self-test, which is a stage of its own."""
    words = ["-m", "gpu", "-k", "not selftest", "-v", "--tb=short", "--durations=10"]
    words += [f"--numprocesses={machine.cores}", "--dist=worksteal"]
    words += [f"--override-ini=cache_dir={machine.scratch / 'pytest'}"]
    words += ["--cpu-stands-in"] * machine.is_rehearsal
    pytest = sys.executable, "-m", "pytest", ROOT / "tests"
    finished = machine.run(*pytest, *words, report="tests.txt", OMP_NUM_THREADS="1")
    return not finished.status, last_line(finished.output or finished.errors).strip("= ")


def answer(name: str, machine: Machine) -> Outcome:
    """From the command to the answer. The integrals are timed apart, as they are then cached."""
    from mid_size_set import FCI

    (accuracy, allowed), exact = TARGETS[name], FCI[name]
    if machine.is_rehearsal:
        name, exact = SMALL, SMALL_ENERGY
    before = machine.run(*GPUQMC, "info", name).require_success().seconds
    found = _run(machine, name, f"--accuracy={accuracy}")
    if found["energy"] is None or found["uncertainty"] is None:
        return False, f"{found['status']}, with no bound yet"
    error, bound, seconds = found["energy"] - exact, found["uncertainty"], found["wall_seconds"]
    return (
        found["converged"] and abs(error) <= bound and before + seconds <= allowed,
        f"{name} {found['status']}: {1e3 * error:+.2f} mHa from {exact}, bound {1e3 * bound:.2f}; "
        f"{before:.0f} s for the integrals and {seconds:.0f} s to run, of {allowed}",
    )


def _population(machine: Machine, method: str) -> list[str]:
    name, walkers = (SMALL, FEW_WALKERS) if machine.is_rehearsal else ("butadiene", STEP_WALKERS)
    return [name, f"--method={method}", f"--walkers={walkers:g}", "--spin-pairs"]


def walker_step(method: str, machine: Machine) -> Outcome:
    """The two backends take the same steps, so they must end with the same population."""
    words = "bench", *_population(machine, method), "--steps=10", f"--threads={machine.cores}"
    gpu, cpu = (_measured(machine, *words, on) for on in (_backend(machine), "--backend=cpu"))
    if (gpu["walkers"], gpu["determinants"]) != (cpu["walkers"], cpu["determinants"]):
        return False, "the walkers differ from the CPU's"
    ours, theirs = (found["walker_steps_per_second"] for found in (gpu, cpu))
    worst, cost = max(gpu["phases"].items(), key=lambda phase: phase[1])
    return (
        machine.is_rehearsal or ours >= SPEED_UP * theirs,
        f"{ours:.2e} a second, {ours / theirs:.1f} times {machine.cores} cores, of {SPEED_UP}; "
        f"{cost / sum(gpu['phases'].values()):.0%} in {worst}",
    )


def sanitizer(tool: str, machine: Machine) -> Outcome:
    """On a whole default run. The first run compiles and compares, which the tool would slow."""
    _run(machine, SMALL)
    run = *GPUQMC, "run", SMALL, _backend(machine), "--output=run.h5", "--overwrite"
    if machine.is_rehearsal:
        machine.run(*run, report="sanitizer.txt").require_success()
        return True, "its run only, without compute-sanitizer"
    # The backend checks each call's status itself, and some calls may fail, as an allocation does.
    options = f"--tool={tool}", "--error-exitcode=1", "--report-api-errors=no", "--print-limit=20"
    finished = machine.run("compute-sanitizer", *options, *run, report="sanitizer.txt")
    summary = "".join(re.findall(r"SUMMARY: (.*)", finished.output)[-1:])
    if summary and not summary.startswith("0 "):
        return False, summary
    finished.require_success()
    return bool(summary), summary or "it gave no summary"


def profile(machine: Machine) -> Outcome:
    """Every kernel of one step of each method, by Nsight Compute, which leaves the clocks alone."""
    ncu = ["ncu", "--profile-from-start=off", "--clock-control=none", "--set=full"]
    ncu = [] if machine.is_rehearsal else [*ncu, "--kernel-name=regex:^gpuqmc_"]
    launches = 0
    for method in ("linked", "adaptive-shift"):
        step = sys.executable, ROOT / "benchmarks/gpu_step.py", *_population(machine, method)
        finished = machine.run(*ncu, *step, _backend(machine), report="profile.txt")
        launches += finished.require_success().output.count("==PROF== Profiling")
    if machine.is_rehearsal:
        return True, "its steps only, without Nsight Compute"
    return launches > 0, f"{launches} launches in profile.txt"


def paper(machine: Machine) -> Outcome:
    """Within two of the combined error bars, and with one that is no wider than the paper's."""
    if machine.is_rehearsal:
        found = _run(machine, PAPER_JOB, f"--walkers={FEW_WALKERS:g}", "--steps=200")
        return True, f"its job only, {found['status']} with {FEW_WALKERS:g} walkers"
    found = _run(machine, PAPER_JOB)
    if not (error := found["error"]):
        return False, f"{found['status']} at step {found['steps']:,}, with no error bar yet"
    is_near = abs(found["energy"] - PAPER_ENERGY) <= 2 * (error**2 + PAPER_ERROR**2) ** 0.5
    return (
        is_near and error <= PAPER_ERROR,
        f"{found['energy']:.5f} +- {error:.5f} after {found['steps']:,} steps, "
        f"beside {PAPER_ENERGY} +- {PAPER_ERROR}",
    )


CHECKS: dict[str, Callable[[Machine], Outcome]] = {
    "selftest": selftest,
    "tests": tests,
    "butadiene": partial(answer, "butadiene"),
    "linked-step": partial(walker_step, "linked"),
    "adaptive-step": partial(walker_step, "adaptive-shift"),
    "benzene": partial(answer, "benzene"),
    "memcheck": partial(sanitizer, "memcheck"),
    "racecheck": partial(sanitizer, "racecheck"),
    "profile": profile,
    "paper": paper,
}
# Any check can also be a stage by itself. Benzene takes what time is left.
STAGES = {
    "benchmarks": ["butadiene", "linked-step", "adaptive-step", "benzene"],
    "sanitizer": ["memcheck", "racecheck"],
}
USUAL_STAGES = ["selftest", "tests", "benchmarks"]
