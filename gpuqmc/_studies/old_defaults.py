"""A folder of release 0.1 goes on at its set population, where its call would now mean an accuracy.

There, `states`, `density_matrices`, `steps` or `target_error` alone selected 1e5 walkers.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from gpuqmc._errors import InputError
from gpuqmc._options.settings import METHOD_OPTIONS, Settings
from gpuqmc._studies.index import reading_index

KEY = "old_defaults"  # of an index. One of release 0.1 lacks it


def has_old_defaults(kind: str, whole: Settings) -> bool:
    if whole.output and not whole.overwrite:
        with suppress(InputError), reading_index(Path(whole.output).expanduser(), kind) as index:
            return bool(index.get(KEY, index["accuracy"] is None))
    return False


def with_old_defaults(options: dict[str, Any]) -> dict[str, Any]:
    given = Settings(**{name: options.get(name) for name in Settings.names()})
    is_implied = given.states > 1 or given.density_matrices or given.steps or given.target_error
    is_chosen = any(options.get(name) is not None for name in ("accuracy", *METHOD_OPTIONS))
    return options | {"walkers": 100_000} if is_implied and not is_chosen else options
