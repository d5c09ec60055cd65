"""Checks and conversions of an option's value, whether it comes as text or from Python."""

import difflib
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal, InvalidOperation
from numbers import Real
from typing import Any

import numpy as np

from gpuqmc._errors import InputError
from gpuqmc._options import outline

Parser = Callable[[str, Any], Any]

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_SPAN = r"(\d+(?:\.\d+)?) ?(min|[smhd]) ?"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt word: the nearest right one, or all of them."""
    known = list(known)
    bare = {name.lstrip("-"): name for name in known}  # dashes would make any two flags alike
    nearest = difflib.get_close_matches(word.lower().lstrip("-"), bare, n=1, cutoff=0.62)
    return f"did you mean '{bare[nearest[0]]}'?" if nearest else f"choose from {', '.join(known)}"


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


def duration(parse_seconds: Parser) -> Parser:
    """Seconds, or text such as 90m, 1h30m, 2d or 01:30:00."""

    def parse(name: str, value: Any) -> Any:
        text = value.strip().lower() if isinstance(value, str) else ""
        if clock := re.fullmatch(r"(\d{1,6}):([0-5]\d):([0-5]\d)", text):
            value = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
        elif ":" in text:  # 1:30 may be hours or minutes
            raise InputError(f"write {name} as hours:minutes:seconds, or as 90m, not {value!r:.60}")
        elif re.fullmatch(f"(?:{_SPAN})+", text):
            value = sum(float(size) * _SECONDS[unit] for size, unit in re.findall(_SPAN, text))
        return parse_seconds(name, value)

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


def each(parse_one: Parser) -> Parser:
    """One value, a list of them, or text with commas."""

    def parse(name: str, value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            value = re.split(r"[,\s]+", value.strip())
        listed = list(value) if isinstance(value, Iterable) else [value]
        if not listed:
            raise InputError(f"{name} lists no value")
        return tuple(dict.fromkeys(parse_one(name, item) for item in listed))

    return parse


def refuse_unknown(options: Mapping[str, Any], known: Iterable[str]) -> None:
    known = list(known)
    for name in options:
        if name not in known and name != outline.KEYWORD:
            raise InputError(f"unknown option '{name}': {suggestion(name, known)}")
