import os
import re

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


def pytest_addoption(parser):
    parser.addoption("--cpu-stands-in", action="store_true", help="for the GPU, in a rehearsal")


@pytest.fixture(scope="session")
def real_gpu(request):
    """Tests that were asked for by `-m gpu` fail without one. In a whole run they are skipped."""
    asked = "cpu" if request.config.getoption("cpu_stands_in") else "cuda"
    try:
        return choose_backend(Settings(backend=asked, threads=1), Ranks())
    except InputError as error:
        missing = str(error)
    if re.search(r"\bgpu\b", request.config.getoption("markexpr")):
        pytest.fail(missing, pytrace=False)
    pytest.skip(missing)


@pytest.fixture(scope="session", params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def backend(request):
    if request.param == "cuda":
        return request.getfixturevalue("real_gpu")
    return choose_backend(Settings(backend="cpu", threads=1), Ranks())


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def one_thread():
    """PySCF's results then do not hang on the order of its sums."""
    from pyscf import lib  # slow to import

    with lib.with_omp_threads(1):
        yield
