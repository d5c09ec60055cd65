import pytest


@pytest.fixture(autouse=True)
def cuda_cache(request, tmp_path, tmp_path_factory, monkeypatch):
    """An empty cache, but for compiled code, which is named by its source and slow to make."""
    kept = getattr(request.config, "cache", None)
    store = kept.mkdir("cuda") if kept else tmp_path_factory.getbasetemp()
    cache = tmp_path / "cache"
    cache.mkdir()
    for folder in ("kernels", "emulation"):
        (store / folder).mkdir(exist_ok=True)
        (cache / folder).symlink_to(store / folder)
    monkeypatch.setenv("GPUQMC_CACHE", str(cache))
    return cache


@pytest.fixture
def gpu():
    from emulation import emulated_gpu

    with emulated_gpu() as emulated:
        yield emulated
