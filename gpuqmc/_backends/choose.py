"""Picks the backend that the settings ask for."""

from gpuqmc._backends.base import Backend
from gpuqmc._backends.cpu import CpuBackend
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._settings import Settings


def choose_backend(settings: Settings, ranks: Ranks) -> Backend:
    return CpuBackend(settings.threads or ranks.threads())
