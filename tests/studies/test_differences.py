"""Sums of results, units of energy, and provenance."""

import json
import math
from datetime import UTC, datetime
from functools import cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from fci_oracle import fci_energy, xyz
from molecules import WATER, mean_field, problem
from scipy import constants

import gpuqmc
from gpuqmc._options.settings import Settings
from gpuqmc._readers.load import write_fcidump
from gpuqmc._statistics.sums import uncertainty_of_sum

LIH, LI, H = "Li 0 0 0; H 0 0 1.6", "Li 0 0 0", "H 0 0 0"
EV = constants.value("Hartree energy in eV")
KJ = constants.value("Hartree energy") * constants.Avogadro / 1e3
KCAL, WAVENUMBERS = KJ / constants.calorie, 2 * constants.Rydberg / 100


@cache
def solved(atoms, basis="sto-3g", **options):
    return gpuqmc.run(xyz(atoms), basis=basis, threads=1, progress=False, **options)


@cache
def sampled(seed):
    options = {"walkers": 500, "steps": 500, "core_size": 10, "core_delay": 50, "threads": 1}
    return gpuqmc.run(problem("water").system, seed=seed, progress=False, **options)


@pytest.mark.parametrize(
    ("text", "hartree"),
    [
        ("1kcal/mol", 1 / KCAL),
        ("0.02eV", 0.02 / EV),
        ("2e-2 ev", 0.02 / EV),
        ("1eV", 1 / EV),
        ("5 meV", 5e-3 / EV),
        ("4 kJ mol-1", 4 / KJ),
        ("100cm-1", 100 / WAVENUMBERS),
        ("0.01mHa", 1e-5),
        ("50 µEh", 5e-5),
        ("1e-3 hartree", 1e-3),
        ("1e-3", 1e-3),
    ],
)
def test_an_accuracy_may_carry_a_unit(text, hartree):
    assert Settings(accuracy=text).accuracy == pytest.approx(hartree, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1 kcall/mol", "did you mean 'kcal/mol'"), ("-1 eV", "above 0"), ("eV", "number")],
)
def test_a_bad_unit_is_named(text, cause):
    with pytest.raises(gpuqmc.InputError, match=cause):
        Settings(accuracy=text)


def test_an_atomisation_energy():
    found = solved(LI) + solved(H) - solved(LIH)
    exact = fci_energy(LI, spin=1) + fci_energy(H, spin=1) - fci_energy(LIH)
    assert found.energy == pytest.approx(exact, abs=1e-6)
    assert (found.error, found.uncertainty, found.warnings) == (0, 0, [])
    for unit, factor in {"mHa": 1e3, "eV": EV, "kcal/mol": KCAL, "kJ/mol": KJ}.items():
        assert found.to_dict()["units"][unit]["energy"] == pytest.approx(factor * exact, rel=1e-5)
        printed = float(repr(found).split(f" {unit}")[0].split()[-1])
        assert printed == pytest.approx(factor * exact, rel=1e-5)
    halves = sum([np.float64(0.5) * found, -(found / -2)])
    assert halves.energy == pytest.approx(exact, abs=1e-6)


def test_noise_averages_out_between_runs_and_not_within_one():
    one, other = sampled(1), sampled(2)
    assert (2 * one - other).error == pytest.approx(math.hypot(2 * one.error, other.error))
    assert (one + one).error == pytest.approx(2 * one.error)
    assert (one - one).error == 0 < one.error
    assert (one - other).uncertainty is None


def test_biases_add_and_noise_does_not():
    assert uncertainty_of_sum([(2, 0, 3), (-1, 0, 4)]) == pytest.approx(10)
    assert uncertainty_of_sum([(1, 1.5, 3), (-1, 2, 4)]) == pytest.approx(5)
    assert uncertainty_of_sum([(-2, 2, 5)]) == pytest.approx(10)
    assert uncertainty_of_sum([(1, 2, 5), (-1, 2, 5)]) == pytest.approx(math.sqrt(6**2 + 2 * 4**2))


def test_other_models_are_refused():
    with pytest.raises(gpuqmc.InputError, match=r"bases do not match: H has sto-3g .* 6-31g"):
        solved(LIH) - solved(H, "6-31g")
    with pytest.raises(gpuqmc.InputError, match="frozen shells do not match"):
        solved(LIH, frozen=1) - solved(LI)
    with pytest.raises(gpuqmc.InputError, match="orbital spaces do not match"):
        solved(LIH, frozen=1) - solved(LIH, active="2,2")
    assert not (solved(LIH, frozen=1) - solved(LI, frozen=1) - solved(H, "STO3G")).warnings


def test_what_does_not_balance_is_named():
    assert (solved(LIH) - solved(LI)).warnings == ["The atoms do not balance: the sum has +1 H."]
    ionised = solved(LI, charge=1) - solved(LI)
    assert ionised.warnings == ["The charge does not balance: the sum has +1."]
    counterpoise = solved(LIH) - solved("Li 0 0 0; X-H 0 0 1.6") - solved("X-Li 0 0 0; H 0 0 1.6")
    assert not counterpoise.warnings


def test_integral_files_are_compared_by_their_hash(in_tmp):
    write_fcidump(problem("tiny").system, Path("FCIDUMP"))
    doublet, quartet, frozen = (
        gpuqmc.run("FCIDUMP", progress=False, threads=1, **options)
        for options in ({}, {"multiplicity": 4}, {"frozen": 1})
    )
    assert doublet.provenance["sha256"] == sha256(Path("FCIDUMP").read_bytes()).hexdigest()
    assert not [w for w in (quartet - doublet).warnings if "balance" in w or "checks" in w]
    assert "nothing checks" in (doublet - solved(H)).warnings[0]
    with pytest.raises(gpuqmc.InputError, match="frozen shells"):
        frozen - doublet


def test_the_states_of_one_run_are_comparable():
    low, high = gpuqmc.run(problem("tiny").system, states=2, threads=1, progress=False).states
    assert (high - low).in_unit("eV").energy == pytest.approx(high.excitation_energy)
    assert not (high - low).warnings


def test_provenance_says_what_was_computed_and_repeats_it(in_tmp):
    before = datetime.now(UTC).replace(microsecond=0)
    options = {"basis": "STO-3G", "frozen": "auto", "charge": 1, "irrep": "A1", "seed": 7}
    result = gpuqmc.run(xyz(WATER), output="run.h5", threads=1, progress=False, **options)
    found = json.loads(json.dumps(gpuqmc.analyse("run.h5").to_dict()))["provenance"]
    assert found == result.provenance
    assert (found["version"], found["backend"]) == (version("gpuqmc"), "cpu")
    assert (found["frozen"], found["charge"]) == (1, 1)
    assert found["basis"] == {"H": "sto-3g", "O": "sto-3g"}
    assert found["geometry"][1] == ["H", 0, 0.757, 0.587]
    started, saved = (datetime.fromisoformat(found[key]) for key in ("started", "saved"))
    assert before <= started <= saved <= datetime.now(UTC)

    geometry = "".join(" ".join(map(str, atom)) + "\n" for atom in found["geometry"])
    again = gpuqmc.run(geometry, progress=False, **found["options"])
    expected = fci_energy(WATER, "sto-3g", 1, 1, 1, "A1", (("A1", (3, 2)),))  # on its own core
    assert again.energy == pytest.approx(expected, abs=1e-6)
    assert again.state_digest == result.state_digest


def test_a_pyscf_object_and_a_geometry_compare():
    found = gpuqmc.run(mean_field(LIH, basis="sto-3g"), progress=False, threads=1) - solved(LIH)
    assert found.energy == pytest.approx(0, abs=1e-7) and not found.warnings


def test_an_old_run_file_says_what_it_knows():
    old = gpuqmc.analyse(Path(__file__).parents[1] / "data" / "format-1.h5")
    assert (old.provenance["basis"], old.provenance["started"]) == (None, None)
    assert old.provenance["versions"]["pyscf"]
    assert (2 * old).energy == 2 * old.energy
