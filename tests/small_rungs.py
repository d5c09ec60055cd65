"""Ladders on spaces so small that a user's run would solve them exactly."""

from gpuqmc._dynamics.exact import full_space, in_core
from gpuqmc._dynamics.ladder import linked_rungs, rungs


def use_small_rungs(monkeypatch, first_size=100):
    monkeypatch.setenv(full_space.LADDER_ONLY, "1")
    monkeypatch.setattr(in_core, "fits_in_core", lambda *_: False)
    for module in (rungs, linked_rungs):
        monkeypatch.setattr(module, "FIRST_SIZE", first_size)
