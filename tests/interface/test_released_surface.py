"""Nothing that was public at a release may go. The lists were taken from that release itself."""

import inspect
import json
from pathlib import Path

import pytest
from molecules import command, summary

import gpuqmc
from gpuqmc._cli.arguments import parse

DATA = Path(__file__).parents[1] / "data"
RELEASED = json.loads((DATA / "surface-b4bb6d2.json").read_text())
SWITCHES = {"--json", "--overwrite", "--unit-weights", "--density-matrices", "--compile-only"}


def keywords(name):
    return {flag[2:].replace("-", "_") for flag in RELEASED["flags"][name]} - {"json"}


@pytest.fixture(scope="module")
def result():
    return gpuqmc.analyse(DATA / "format-1.h5")


@pytest.fixture(scope="module")
def scan():
    return gpuqmc.scan("n2", walkers=200, steps=20, progress=False)


def test_names_and_attributes(result, scan):
    assert set(RELEASED["names"]) <= set(gpuqmc.__all__) <= set(dir(gpuqmc))
    for instance in (result, result.density_matrices, scan, gpuqmc.FCIQMCSolver()):
        assert set(RELEASED["attributes"][type(instance).__name__]) <= set(dir(instance))


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_flags(name):
    for flag in RELEASED["flags"][name]:
        words = [name, *["x"] * (name != "selftest"), flag, *["1"] * (flag not in SWITCHES)]
        assert parse(words)[flag[2:].replace("-", "_")]


@pytest.mark.parametrize("name", ["run", "resume", "info", "scan"])
def test_python_shows_every_option_with_its_type_and_meaning(name):
    function = getattr(gpuqmc, name)
    parameters = inspect.signature(function).parameters
    assert next(iter(parameters)) == ("path" if name == "resume" else "system")
    for keyword in keywords(name):
        assert parameters[keyword].annotation is not inspect.Parameter.empty
        assert f"\n{keyword}: " in function.__doc__


def test_the_solver_shows_its_options():
    of_system = {"basis", "charge", "unit", "frozen", "spin", "irrep", "electrons", "reference"}
    shown = set(inspect.signature(gpuqmc.FCIQMCSolver).parameters)
    assert keywords("run") - of_system | {"mol", "progress"} <= shown


def test_json_keys(result, scan):
    ladder = scan.to_dict()["ladders"][0]
    found = {
        "result": result.to_dict(),
        "density_matrices": result.to_dict()["density_matrices"],
        "history": result.history.dtype.names,
        "info": gpuqmc.info("n2"),
        "scan": scan.to_dict(),
        "ladder": ladder,
        "rung": ladder["rungs"][0],
        "bench": summary(command("bench", "n2", "--walkers", 200, "--steps", 20, "--json")),
    }
    for name, keys in RELEASED["keys"].items():
        assert set(keys) <= set(found[name]), name
