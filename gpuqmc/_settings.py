"""The options of a run, as one frozen and validated object."""

import difflib
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from decimal import Decimal, InvalidOperation
from numbers import Real
from typing import Any

import numpy as np

from gpuqmc._errors import InputError

Parser = Callable[[str, Any], Any]


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt word: the nearest right one, or all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(known)}"


def _decimal(name: str, value: Any) -> Decimal:
    """Through Decimal, so that a 64-bit seed keeps its last digits."""
    if isinstance(value, str | Real) and not isinstance(value, bool):
        try:
            parsed = Decimal(str(value))
            if parsed.is_finite() and math.isfinite(parsed):
                return parsed
        except InvalidOperation:
            pass
    raise InputError(f"{name} must be a finite number, not {value!r:.60}")


def count(least: int, most: int = 2**62) -> Parser:
    """A whole number, which may be written 1e6 or 1_000_000."""

    def parse(name: str, value: Any) -> int:
        parsed = _decimal(name, value)
        if parsed != parsed.to_integral_value():
            raise InputError(f"{name} must be a whole number, not {value}")
        if not least <= parsed <= most:
            bound = f"at least {least:,}" if parsed < least else f"at most {most:,}"
            raise InputError(f"{name} must be {bound}, not {value}")
        return int(parsed)

    return parse


def number(least: float = -math.inf, most: float = math.inf, *, above: bool = False) -> Parser:
    def parse(name: str, value: Any) -> float:
        parsed = float(_decimal(name, value))
        if parsed < least or (above and parsed == least):
            bound = "above" if above else "at least"
            raise InputError(f"{name} must be {bound} {least:g}, not {value}")
        if parsed > most:
            raise InputError(f"{name} must be at most {most:g}, not {value}")
        return parsed

    return parse


def choice(*known: str) -> Parser:
    def parse(name: str, value: Any) -> str:
        word = str(value).strip().lower().replace("_", "-")
        if word not in known:
            raise InputError(f"unknown {name} {value!r:.60}: {suggestion(word, known)}")
        return word

    return parse


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name} must be a file name, not {value!r}")
    return os.fspath(value)


def option(default: Any, parse: Parser, text: str) -> Any:
    """A field with its check and its help text, from which the command line is built."""
    return field(default=default, metadata={"parse": parse, "help": text})


@dataclass(frozen=True)
class Options:
    """Checks and converts each field as the object is made. None asks for the default."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            parsed = spec.default if value is None else spec.metadata["parse"](spec.name, value)
            object.__setattr__(self, spec.name, parsed)

    @classmethod
    def names(cls) -> list[str]:
        return [spec.name for spec in fields(cls)]


def refuse_unknown(options: Mapping[str, Any], known: Iterable[str]) -> None:
    known = list(known)
    for name in options:
        if name not in known:
            raise InputError(f"unknown option '{name}': {suggestion(name, known)}")


METHODS = ("adaptive-shift", "initiator", "full")
MAX_CORE_SIZE = 100_000
MAX_TRIAL_SIZE = 5_000
_positive = number(0, above=True)


@dataclass(frozen=True)
class Settings(Options):
    # These decide the trajectory.
    walkers: int = option(100_000, count(10, 2 * 10**11), "target population (default 1e5)")
    method: str = option(METHODS[0], choice(*METHODS), "adaptive-shift (default), initiator, full")
    initiator_threshold: float = option(3.0, number(0, 1e9), "n_a (default 3)")
    tau: float | None = option(None, number(1e-8, 10), "time step (default: tuned during growth)")
    core_size: int | None = option(
        None, count(0, MAX_CORE_SIZE), "determinants in the core; 0 for none (default: by walkers)"
    )
    trial_size: int | None = option(
        None, count(1, MAX_TRIAL_SIZE), "determinants in the trial function; 1 for the reference"
    )
    core_delay: int = option(
        1000,
        count(1),
        "steps from the end of growth to the choice of core and trial (default 1000)",
    )
    seed: int = option(1, count(0, 2**64 - 1), "seed of the random numbers (default 1)")
    shift_offset: float = option(0.0, number(-1e3, 1e3), "D in S_i = D + p_acc (S - D) (default 0)")
    unit_weights: bool = option(False, switch, "count each spawn as 1 in p_acc")
    generator: str = option(
        "auto",
        choice("auto", "heat-bath", "compact"),
        "double excitations: auto, heat-bath, compact",
    )
    density_matrices: bool = option(False, switch, "sample density matrices from two replicas")

    # These decide where it ends.
    steps: int | None = option(None, count(1, 2**32 - 1), "steps to take, growth included")
    target_error: float | None = option(
        None, _positive, "stop at this error bar, in hartree (default 5e-4 without --steps)"
    )
    max_time: float | None = option(None, _positive, "stop and save after this many seconds")

    # These change no result.
    backend: str = option("auto", choice("auto", "cpu", "cuda"), "auto (default), cpu, cuda")
    threads: int | None = option(None, count(1, 1024), "CPU threads (default: all that are ours)")
    output: str | None = option(None, path, "the HDF5 run file")
    overwrite: bool = option(False, switch, "replace an existing run file")
    checkpoint_seconds: float | None = option(
        None, number(0), "time between checkpoints (default: 60, or more if they are slow)"
    )
