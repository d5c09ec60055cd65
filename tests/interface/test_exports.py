"""An export replaces its own earlier file, and no other unless it is asked to."""

import io
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from molecules import random_problem
from PIL import Image

import gpuqmc
from gpuqmc._cli.main import main
from gpuqmc._report.picture_file import saved

pytestmark = pytest.mark.usefixtures("in_tmp")
QUIET = {"progress": False, "threads": 1}
USERS = {
    "integrals": b" $FCI NORB=1,NELEC=2 $END\n1.0 1 1 1 1\n",
    "water": b"1\n\nO 0 0 0\n",
    "curve.json": b'{"format": 1}',
    "notes.csv": b"step,walkers\r\n1,2\r\n",
    "binary.npz": bytes(range(256)),
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.h5"
    options = {"walkers": 300, "core_size": 12, "core_delay": 5, "tau": 0.1, "steps": 150}
    gpuqmc.run(random_problem(6, (2, 2), 0.07).system, output=path, **options, **QUIET)
    return str(path)


@pytest.mark.parametrize("flag", ["--csv", "--wave-function", "--trexio"])
def test_no_export_replaces_a_users_file_unasked(stored, flag, capsys):
    for name, content in USERS.items():
        Path(name).write_bytes(content)
        assert main(["analyse", stored, flag, name]) == 2
        assert "ask to overwrite" in capsys.readouterr().err
        assert Path(name).read_bytes() == content
    shutil.copy(stored, "run.h5")
    assert main(["analyse", "run.h5", flag, "run.h5", "--overwrite"]) == 2
    assert Path("run.h5").read_bytes() == Path(stored).read_bytes()


def test_an_export_replaces_its_own_kind(stored):
    result = gpuqmc.analyse(stored)
    Path("table").touch()
    for count in (5, 3):
        result.to_csv("table")
        result.wave_function(count).save("wave")
    assert len(np.load("wave")["coefficients"]) == 3
    with pytest.raises(gpuqmc.InputError, match="overwrite"):
        result.to_csv("wave")
    with Path("table").open("a") as file:
        file.write("my own remark\n")
    with pytest.raises(gpuqmc.InputError, match="overwrite"):
        result.to_csv("table")
    assert main(["analyse", stored, "--csv", "table", "--overwrite"]) == 0
    assert len(Path("table").read_text().splitlines()) == 151


@pytest.mark.parametrize("name", ["a.png", "a.pdf", "a.svg", "a.eps"])
def test_a_picture_is_ours_until_it_is_edited(name):
    figure, path = Figure(figsize=(1, 1)), Path(name)
    for _ in range(2):
        saved(figure, name, overwrite=False)
    if name == "a.png":
        Image.open(io.BytesIO(path.read_bytes())).verify()
    if name == "a.svg":
        ElementTree.parse(name)
    for edit in (lambda: path.write_bytes(path.read_bytes() + b"\n"), lambda: figure.savefig(name)):
        edit()
        with pytest.raises(gpuqmc.InputError, match="overwrite"):
            saved(figure, name, overwrite=False)
    saved(figure, name, overwrite=True)
    saved(figure, name, overwrite=False)


def test_a_picture_with_no_suffix_spares_the_file_that_has_it(capsys):
    gpuqmc.run(random_problem(2, (1, 1)).system, output="run.h5", **QUIET)
    Path("run.png").write_text("a photograph")
    assert main(["plot", "run.h5", "--output", "run"]) == 2
    assert "run.png exists" in capsys.readouterr().err
    assert main(["plot", "run.h5", "--overwrite"]) == 0
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_spares_files_with_the_names_of_its_own():
    system = random_problem(2, (1, 1)).system
    for name in ("a.h5.lock", "b.h5.partial"):
        Path(name).write_text("precious")
    gpuqmc.run(system, output="a.h5", **QUIET)
    with pytest.raises(gpuqmc.InputError, match="not a checkpoint"):
        gpuqmc.run(system, output="b.h5", **QUIET)
    assert Path("a.h5.lock").read_text() == Path("b.h5.partial").read_text() == "precious"
