import os

import pytest

from gpuqmc import InputError
from gpuqmc._options.settings import Settings
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.choose_backend import choose_backend


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests leave the user's cache alone, unless they are pointed at one."""
    with pytest.MonkeyPatch.context() as patch:
        if "GPUQMC_CACHE" not in os.environ:
            patch.setenv("GPUQMC_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def backend(request):
    try:
        return choose_backend(Settings(backend=request.param, threads=1), Ranks())
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
