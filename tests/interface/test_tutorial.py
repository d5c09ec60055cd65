"""Every command of the tutorial works, in the order that it is given."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from pyscf import gto, mcscf, scf

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"


def test_the_atomisation_energy():
    """In smaller bases than the tutorial's, the correction takes PySCF's CCSD(T) to its FCI."""
    section = TUTORIAL.read_text().split("## An atomisation energy")[1].split("\n## ")[0]
    code, names = "".join(re.findall(r"```python\n(.*?)```", section, re.S)), {}
    exec(re.sub(r'f?"cc-pv.*?z"', '"6-31g"', code), names)
    exact = 0.0
    for atoms, weight in names["SPECIES"].values():
        mol = gto.M(atom=atoms, basis="6-31g", spin=None, verbose=0)
        field = scf.RHF(mol).run()
        if mol.nelectron > 1:
            field = mcscf.CASCI(field, mol.nao - 1, mol.nelectron - 2).run()
        exact += weight * field.e_tot
    assert abs(names["large"] - exact) > 1e-4
    assert names["best"].energy == pytest.approx(exact, abs=1e-5)


@pytest.mark.slow
def test_the_tutorial(in_tmp, monkeypatch):
    pytest.importorskip("pyscf.cas_ac0")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    text, names = TUTORIAL.read_text(), {}
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", text, re.S):
        if language == "sh":
            subprocess.run(["bash", "-e", "-c", block], check=True)
        else:
            exec(block, names)
    gap = json.loads(Path("gap.json").read_text())["units"]["kcal/mol"]
    stated = float(re.search(r"FCI's is (\S+) kcal/mol", text)[1])
    assert abs(gap["energy"] - stated) < gap["uncertainty"] + 0.005
    stated = float(re.search(r"The sum is (\S+) kcal/mol", text)[1])
    assert names["best"].in_unit("kcal/mol").energy == pytest.approx(stated, abs=0.01)
