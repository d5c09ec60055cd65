"""pyscf-ac0 on our solver, against the same on PySCF's."""

import pytest
from molecules import WATER, mean_field
from pyscf import lib, mcscf

from gpuqmc import FCIQMCSolver

accas = pytest.importorskip("pyscf.cas_ac0.accas")
SAMPLED = {"walkers": 3000, "core_size": 20, "core_delay": 100, "target_error": 1e-4}


def misses(kind, field, size, options):
    """Of the total, and of the projected energy with the correction."""
    with lib.with_omp_threads(1):
        exact, ours = (kind(field, *size).set(natorb=True) for _ in range(2))
        ours.fcisolver = FCIQMCSolver(threads=1, **options)
        expected = accas.get_cas_ac0_energy(field, exact.run())
        total = accas.get_cas_ac0_energy(field, ours.run())
        correction = accas.get_cas_ac0_correction(field, ours)
    assert correction < -0.05
    return abs(total - expected), abs(ours.e_tot + correction - expected)


@pytest.mark.parametrize(
    ("options", "tolerance"), [({}, 1e-6), (SAMPLED | {"core_size": 12, "tau": 0.1}, 1e-3)]
)
def test_water(options, tolerance):
    assert max(misses(mcscf.CASCI, mean_field(WATER), (6, 6), options)) < tolerance


@pytest.mark.slow
def test_n2_after_casscf():
    field = mean_field("N 0 0 0; N 0 0 1.1208", symmetry="D2h", basis="cc-pvdz")
    found = misses(mcscf.CASSCF, field, (8, 10), SAMPLED)
    print(f"AC0 misses by {1e3 * found[0]:.3f} mHa, or {1e3 * found[1]:.3f} from e_tot")
    assert max(found) < 1e-3
