"""Each notebook runs from top to bottom, and what its text says of the results holds."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
# Run as a last cell, with the notebook's own variables.
CHECKS = {
    "1-first-energy": "assert result.steps and abs(result.energy - exact) < 1e-3",
    "2-initiator-bias": """
assert abs(errors["adaptive-shift", 20]) < errors["initiator", 20] / 2
assert errors["initiator", 3] < errors["initiator", 20]
""",
    "3-bond-breaking": "assert abs(fciqmc - fci).max() < abs(ccsd_t - fci).max() / 10",
    "4-casscf": "assert casscf.converged and abs(casscf.e_tot - exact.e_tot) < 1.5e-3",
    "6-gap-and-curve": """
assert abs(gap.energy - exact) < gap.uncertainty + 1e-6
assert binding.converged and abs(binding.in_unit("kcal/mol").energy - 201.58) < 0.3
assert curve.converged and curve.changes
""",
}


def has_picture(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    import nbclient  # which `pytest -m gpu` must do without
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS.get(path.stem, "")))
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    assert has_picture(notebook)


@pytest.mark.parametrize("name", CHECKS)
def test_a_visitor_sees_the_results(name):
    import nbformat

    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert has_picture(notebook)
