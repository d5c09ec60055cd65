"""Ladders on spaces so small that a user's run would solve them exactly."""

from gpuqmc._dynamics import exact, full_space, linked_rungs, rungs


def use_small_rungs(monkeypatch, first_size=100):
    monkeypatch.setenv(full_space.LADDER_ONLY, "1")
    monkeypatch.setattr(exact, "fits_in_core", lambda *_: False)
    for module in (rungs, linked_rungs):
        monkeypatch.setattr(module, "FIRST_SIZE", first_size)
