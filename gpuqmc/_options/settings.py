"""The options of a run, as one frozen and validated object."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.option import Option, Options
from gpuqmc._options.outline import Outline
from gpuqmc._options.parsers import choice, count, duration, number, path, switch
from gpuqmc._options.units import positive_energy

METHODS = ("adaptive-shift", "initiator", "full", "linked")
LINKED_THRESHOLD = 20.0  # n_a: above any one spawn of its long step
MAX_CORE_SIZE = 100_000
MAX_TRIAL_SIZE = 100_000
MAX_STATES = 32
# An accuracy chooses these. A run that sets none of them has the default accuracy.
METHOD_OPTIONS = (
    *("walkers", "tau", "method", "initiator_threshold", "core_size", "trial_size", "core_delay"),
    *("shift_offset", "unit_weights"),
)
PROPERTY_ACCURACIES = ("dipole_accuracy", "occupation_accuracy")
DEFAULT_ACCURACY, DEFAULT_WORK = 1e-3, 2e10
positive = number(0, above=True)


@dataclass(kw_only=True)
class ResumableSettings(Options):
    """Those that a stored run may change."""

    accuracy: Option[float | str, float | None] = Option(
        None,
        positive_energy,
        "distance from FCI to reach: in the Hamiltonian's unit (hartree), or such as 1kcal/mol or "
        "0.02eV; it chooses the method and walkers (default 1e-3, unless walkers or "
        "another option of the method is set)",
    )

    dipole_accuracy: Option[float, float | None] = Option(
        None, positive, "go on until the dipole too is within so many debye of FCI's"
    )
    occupation_accuracy: Option[float, float | None] = Option(
        None, positive, "go on until each natural occupation too is so near to FCI's"
    )

    # These decide the trajectory. A count is a float to type checkers, so that it may be 1e6.
    walkers: Option[float, int] = Option(
        100_000,
        count(10, 2 * 10**11),
        "target population (default 1e5, in a run that has no accuracy)",
    )
    tau: Option[float, float | None] = Option(
        None, number(1e-8, 10), "time step (default: tuned during growth)"
    )

    # These decide where it ends.
    steps: Option[float, int | None] = Option(
        None,
        count(1, 2**32 - 1),
        "steps to take, growth included; a run to an accuracy may end sooner",
    )
    target_error: Option[float | str, float | None] = Option(
        None,
        positive_energy,
        "error bar to reach (default 5e-4 at a set population without --steps)",
    )
    max_time: Option[float | str, float | None] = Option(
        None, duration(positive), "stop and save after this long: seconds, 90m, 1h or 01:30:00"
    )

    # These change no energy.
    determinants: Option[float, int | None] = Option(
        None,
        count(1, 10**8),
        "leading determinants whose weights are averaged for export (default: those of the core)",
    )
    backend: Option[str, str] = Option(
        "auto", choice("auto", "cpu", "cuda"), "auto (default), cpu, cuda"
    )
    threads: Option[int, int | None] = Option(
        None, count(1, 1024), "CPU threads (default: all that are ours)"
    )
    checkpoint_seconds: Option[float | str, float | None] = Option(
        None,
        duration(number(0)),
        "time between checkpoints (default: 60, or more if they are slow)",
    )


@dataclass(kw_only=True)
class RunOptions(ResumableSettings):
    states: Option[int, int] = Option(
        1,
        count(1, MAX_STATES),
        "how many of the lowest states to find; an accuracy applies to each",
    )
    method: Option[str, str] = Option(
        METHODS[0], choice(*METHODS), "adaptive-shift (default), initiator, full, linked"
    )
    initiator_threshold: Option[float, float] = Option(
        3.0,
        number(0, 1e9),
        "n_a, the walkers above which a determinant may spawn onto empty ones "
        "(default 3; 20 for the linked shift)",
    )
    core_size: Option[float, int | None] = Option(
        None, count(0, MAX_CORE_SIZE), "determinants in the core; 0 for none (default: by walkers)"
    )
    trial_size: Option[float, int | None] = Option(
        None, count(1, MAX_TRIAL_SIZE), "determinants in the trial function; 1 for the reference"
    )
    core_delay: Option[float, int] = Option(
        1000,
        count(1),
        "steps from the end of growth to the choice of core and trial (default 1000)",
    )
    seed: Option[int, int] = Option(
        1, count(0, 2**64 - 1), "seed of the random numbers (default 1)"
    )
    shift_offset: Option[float, float] = Option(
        0.0, number(-1e3, 1e3), "D in S_i = D + p_acc (S - D) (default 0)"
    )
    unit_weights: Option[bool, bool] = Option(False, switch, "count each spawn as 1 in p_acc")
    generator: Option[str, str] = Option(
        "auto",
        choice("auto", "heat-bath", "compact"),
        "double excitations: auto, heat-bath, compact",
    )
    density_matrices: Option[bool, bool] = Option(
        False, switch, "sample the one- and two-body density matrices, and their properties"
    )
    properties: Option[bool, bool] = Option(
        False,
        switch,
        "sample only the one-body matrix: dipole, natural orbitals and oscillator strengths",
    )
    output: Option[str | os.PathLike[str], str | None] = Option(None, path, "the HDF5 run file")
    overwrite: Option[bool, bool] = Option(False, switch, "replace an existing run file")


@dataclass(kw_only=True)
class Settings(RunOptions):
    work_limit: float | None = None  # walker-steps, for a run that was given no end
    _plan: Outline | None = None  # it is not stored

    @property
    def samples_density(self) -> bool:
        return self.density_matrices or self.properties

    @property
    def bounds_properties(self) -> bool:
        return any(getattr(self, name) for name in PROPERTY_ACCURACIES)

    @property
    def has_links(self) -> bool:
        """At n_a = 0 no spawn is rejected, so there are none."""
        return self.method == "linked" and self.initiator_threshold > 0

    @classmethod
    def of_run(cls, given: Mapping[str, Any]) -> "Settings":
        """From the options that a user has set."""
        chosen = [name for name in METHOD_OPTIONS if given.get(name) is not None]
        asked = [name for name in ("accuracy", *PROPERTY_ACCURACIES) if given.get(name) is not None]
        if asked and chosen:
            raise InputError(f"{asked[0]} chooses {chosen[0]} itself: give only one of the two")
        if set(asked) & set(PROPERTY_ACCURACIES):
            accuracy = DEFAULT_ACCURACY if given.get("accuracy") is None else given["accuracy"]
            given = {**given, "accuracy": accuracy, "properties": True}
        if cls(method=given.get("method")).method == "linked":
            if cls(states=given.get("states")).states > 1:
                raise InputError(
                    "the linked shift is for one state: use adaptive-shift for several"
                )
            if given.get("initiator_threshold") is None:
                given = {**given, "initiator_threshold": LINKED_THRESHOLD}
        if chosen or given.get("accuracy") is not None:
            return cls(**given)
        has_end = given.get("steps") or given.get("target_error")
        work_limit = None if has_end else DEFAULT_WORK
        return cls(**{**given, "accuracy": DEFAULT_ACCURACY}, work_limit=work_limit)
