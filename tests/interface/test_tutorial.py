"""Every command of the tutorial works, in the order that it is given."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"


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
