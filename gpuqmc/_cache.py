"""Where results that are only slow to compute are kept."""

import os
from pathlib import Path


def cache_directory() -> Path:
    """Where cached files belong. It may not exist yet."""
    if chosen := os.environ.get("GPUQMC_CACHE"):
        return Path(chosen)
    if shared := os.environ.get("XDG_CACHE_HOME"):
        return Path(shared) / "gpuqmc"
    # Unlike Path.home, this survives a container's user who has no home.
    return Path(os.path.expanduser("~/.cache/gpuqmc"))  # noqa: PTH111
