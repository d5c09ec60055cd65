"""The inputs of a batch: their names, and how a later call knows them again."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.basis import with_paths
from gpuqmc._options.settings import Settings
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.formats import is_geometry_text
from gpuqmc._runs import session
from gpuqmc._studies.folder import MAY_DIFFER
from gpuqmc._versions import versions

_FORM = "a batch is a list of systems, or a dict of them by name"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()[:32]


def _path_of(source: Any) -> Path | None:
    """If it is a name, which may also be that of a built-in system."""
    if not isinstance(source, str | os.PathLike) or is_geometry_text(os.fspath(source)):
        return None
    return Path(os.path.abspath(os.path.expanduser(source)))  # noqa: PTH100, PTH111 (never raise)


def _content_of(name: Any) -> str | None:
    """None for what cannot be read twice, or at all."""
    if (path := _path_of(name)) is None or not os.path.exists(path):  # noqa: PTH110 (never raises)
        return name if isinstance(name, str) else None
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def deciding_options(system: SystemOptions, settings: Settings) -> dict[str, str]:
    """A digest of each option that is set, and that a stored run cannot change."""
    values = {name: getattr(system, name) for name in system.names()}
    values |= {name: getattr(settings, name) for name in settings.names() if name not in MAY_DIFFER}
    if system.basis:
        by_content = with_paths(system.basis, lambda name: _content_of(name) or name)
        values["basis"] = repr(by_content).lower()
    values["walkers"] = None if settings.accuracy else settings.walkers
    defaults = {k: o.default for each in (system, settings) for k, o in each.definitions().items()}
    defaults["walkers"] = None  # so that a set population is told from an accuracy
    return {name: _digest(value)[:8] for name, value in values.items() if value != defaults[name]}


@dataclass(frozen=True)
class Input:
    name: str
    source: Any
    own: dict[str, Any]  # options

    @property
    def key(self) -> str:
        """It stays the same when a file is edited."""
        place = _path_of(self.source) or (isinstance(self.source, str) and self.source) or self.name
        own = sorted((name, value) for name, value in self.own.items() if name not in MAY_DIFFER)
        return _digest([str(place), own])

    def request(self, common: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """As for `run`. The folder decides the output, whatever a job says."""
        source, options = session.with_job(self.source, session.overridden(dict(common), self.own))
        return source, {k: v for k, v in options.items() if k not in ("output", "overwrite")}

    def fingerprint(self, common: Mapping[str, Any]) -> str | None:
        """While it is the same, so is the Hamiltonian. None if only loading the system can tell."""
        with suppress(InputError):
            source, system, settings = session.read_request(*self.request(common))
            if content := _content_of(source):
                return _digest([content, deciding_options(system, settings), versions()["gpuqmc"]])
        return None


def _input(name: Any, given: Any, number: int) -> Input:
    own = dict(given) if isinstance(given, Mapping) else {"system": given}
    own = {key: value for key, value in own.items() if value is not None}
    if (source := own.pop("system", None)) is None:
        raise InputError(f"input {number} names no system")
    name = own.pop("name", name)
    if name is None:
        name = os.fspath(source) if _path_of(source) else f"system-{number}"
    if not isinstance(name, str):
        raise InputError(f"input {number}: its name must be text, not {name!r:.60}")
    if shared := [key for key in ("output", "overwrite") if key in own]:
        raise InputError(f"input {number}: {shared[0]} is for the batch as a whole")
    return Input(name, source, own)


def read_inputs(given: Any) -> list[Input]:
    """One that is listed twice, as by two patterns of a shell, counts once."""
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(_FORM)
    named = given.items() if isinstance(given, Mapping) else ((None, each) for each in given)
    inputs: dict[str, Input] = {}
    for number, (name, each) in enumerate(named, 1):
        new = _input(name, each, number)
        known = inputs.setdefault(new.name, new)
        is_same = known.source is new.source or isinstance(new.source, str | os.PathLike)
        if not (is_same and known.key == new.key and known.own == new.own):
            raise InputError(f"two inputs are called {new.name}: give each a name of its own")
    if not inputs:
        raise InputError(f"{_FORM}, and this one is empty")
    return list(inputs.values())
