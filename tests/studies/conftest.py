import pytest


@pytest.fixture
def never_exact(monkeypatch):
    """So that a space small enough for PySCF's FCI is still sampled."""
    monkeypatch.setattr("gpuqmc._dynamics.exact.in_core.LARGEST_DEFAULT_CORE", 0)
