"""A weighted list of systems, run until their sum has an accuracy."""

import json
from pathlib import Path

import pytest
from fci_oracle import fci_energy, xyz
from plans import NEVER_EXACT

import gpuqmc
from gpuqmc._cli.main import main
from gpuqmc._statistics.sums import uncertainty_of_sum
from gpuqmc._studies.budget import Share, next_target

pytestmark = pytest.mark.usefixtures("in_tmp")
SINGLET = "C 0 0 0; H 0 0.8611 0.6986; H 0 -0.8611 0.6986"
TRIPLET = "C 0 0 0; H 0 0.9911 0.4212; H 0 -0.9911 0.4212"
GAP = """basis = "6-31g"
frozen = "auto"
accuracy = "0.3 kcal/mol"
threads = 1

[[species]]
system = "singlet.xyz"
weight = 1
multiplicity = 1

[[species]]
system = "triplet.xyz"
weight = -1
multiplicity = 3
"""
H2 = [
    {"name": "H", "system": xyz("H 0 0 0"), "weight": 2},
    {"name": "H2", "system": xyz("H 0 0 0; H 0 0 0.74"), "weight": -1},
]
QUIET = {"threads": 1, "progress": False}


def write_gap(text=GAP):
    Path("singlet.xyz").write_text(xyz(SINGLET))
    Path("triplet.xyz").write_text(xyz(TRIPLET))
    Path("gap.toml").write_text(text)


def test_methylenes_gap_is_within_its_bound_and_resumes(capsys):
    def as_json(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    write_gap()
    exact = fci_energy(SINGLET, "6-31g", 0, 1) - fci_energy(TRIPLET, "6-31g", 2, 1)
    options = {"output": "gap-reaction", **NEVER_EXACT}
    stopped = gpuqmc.reaction("gap.toml", max_time=1e-3, **options).to_dict()
    assert (stopped["status"], stopped["converged"]) == ("out of time", False)
    assert stopped["energy"] is None  # one species alone is no answer

    loose = gpuqmc.reaction("gap.toml", **options).to_dict()
    assert loose["converged"] and all(term["rungs"] for term in loose["terms"])
    assert abs(loose["energy"] - exact) < loose["uncertainty"] <= 0.3 / 627.5
    assert as_json("analyse", "gap-reaction") == loose

    # No term has to improve for this, but their sum has.
    accuracy = 1.01 * max(term["uncertainty"] for term in loose["terms"])
    assert accuracy < loose["uncertainty"]
    tight = as_json("resume", "gap-reaction", "--accuracy", str(accuracy), "--threads", "1")
    assert abs(tight["energy"] - exact) < tight["uncertainty"] <= accuracy

    figure = gpuqmc.analyse("gap-reaction/singlet.h5").plot()
    legend, singlet = figure.axes[0].get_legend().get_texts()[-1].get_text(), tight["terms"][0]
    assert float(legend.split("(")[0]) == pytest.approx(singlet["energy"], abs=1e-6)
    assert legend.endswith(f"within {1e3 * singlet['uncertainty']:.2g} mHa")


@pytest.mark.slow
def test_a_stop_leaves_no_trace_in_the_answer():
    write_gap()
    whole = gpuqmc.reaction("gap.toml", progress=False, **NEVER_EXACT)
    gpuqmc.reaction("gap.toml", output="gap", max_time=0.05, progress=False, **NEVER_EXACT)
    assert (
        gpuqmc.reaction("gap.toml", output="gap", progress=False, **NEVER_EXACT).energy
        == whole.energy
    )


def test_a_list_in_python_and_what_its_folder_accepts():
    exact = 2 * fci_energy("H 0 0 0", "6-31g", 1) - fci_energy("H 0 0 0; H 0 0 0.74", "6-31g")
    found = gpuqmc.reaction(H2, basis="6-31g", output="h2", **QUIET)
    assert found.energy == pytest.approx(exact, abs=1e-7)
    assert (found.converged, found.warnings, list(found.species)) == (True, [], ["H", "H2"])
    assert (found / 2).energy == pytest.approx(exact / 2, abs=1e-7)
    with pytest.raises(gpuqmc.InputError, match="another system"):
        gpuqmc.reaction(H2, basis="sto-3g", output="h2", **QUIET)
    assert gpuqmc.resume("h2", **QUIET).energy == gpuqmc.analyse("h2").energy == found.energy
    other = gpuqmc.reaction(H2, basis="sto-3g", output="h2", overwrite=True, **QUIET)
    assert other.species["H"].provenance["basis"] == {"H": "sto-3g"}


def test_at_a_set_population_there_is_no_bound():
    options = {"walkers": 200, "steps": 300, "core_size": 2, "core_delay": 20}
    species = [H2[0], H2[1] | options]
    found = gpuqmc.reaction(species, basis="cc-pvdz", **QUIET)
    assert (found.converged, found.uncertainty, found.status) == (None, None, "finished")
    assert found.error == found.species["H2"].error > 0


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("multiplicity = 3", "multiplicity = 3\nbasis = 'sto-3g'", "bases do not match"),
        ("multiplicity = 3", "multiplicity = 3\nfrozen = 0", "frozen shells do not match"),
        ("multiplicity = 3", "multiplicity = -3", "line 14: multiplicity must be"),
        ("multiplicity = 3", "accuracy = 1e-3", "species 2: accuracy is for the reaction"),
        ("multiplicity = 3", "walkers = 1e3", "triplet: accuracy chooses walkers"),
        ("multiplicity = 3", "name = 'Singlet'", "too like"),
        ("weight = -1", "", "species 2: it has no weight"),
        ("[[species]]", "[[molecules]]", "lists no species"),
    ],
)
def test_a_bad_job_is_refused_before_any_run(old, new, cause, capsys):
    write_gap(GAP.replace("6-31g", "sto-6g").replace(old, new))
    assert main(["reaction", "gap.toml"]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("gap-reaction").exists()


def planned(works, accuracy, least=(0.0, 0.0)):
    """Follows the plan, with runs that do just what they are asked."""
    shares = [Share(1, 0, 1.0, work, floor) for work, floor in zip(works, least, strict=True)]
    while step := next_target(shares, accuracy):
        old, target = shares[step[0]], step[1]
        assert target < old.uncertainty
        shares[step[0]] = Share(
            1, 0, target, old.work * (old.uncertainty / target) ** 2.5, old.least
        )
    return shares


def test_the_work_goes_where_it_helps_most():
    """The least sum of w / u^2.5 for a set sum of u has u in proportion to w^(1 / 3.5)."""
    cheap, dear = planned([1e3, 1e6], 0.55, least=(1e-5, 1e-5))
    assert uncertainty_of_sum((1, 0, s.uncertainty) for s in (cheap, dear)) <= 0.55
    small = 0.55 / (1 + 1000 ** (1 / 3.5))
    best, even = 1e3 / small**2.5 + 1e6 / (0.55 - small) ** 2.5, (1e3 + 1e6) / 0.275**2.5
    assert cheap.work + dear.work < 1.25 * best < even / 2


def test_a_term_that_cannot_improve_is_left_alone():
    stuck, free = planned([1e3, 1e6], 1.2, least=(1.0, 1e-5))
    assert stuck.uncertainty == 1 and 0.15 < free.uncertainty <= 0.2
    assert [share.uncertainty for share in planned([1, 1], 0.9, least=(1.0, 1e-5))] == [1, 1]
