"""PySCF's FCI of a geometry, which shares nothing with our readers."""

from functools import cache

from pyscf import fci, gto, lib, mcscf, scf


def xyz(*frames, comment=""):
    """From frames such as 'H 0 0 0; H 0 0 1'."""
    atoms = [[line.strip() for line in frame.split(";")] for frame in frames]
    return "".join("\n".join([str(len(lines)), comment, *lines, ""]) for lines in atoms)


@cache
def fci_energy(atoms, basis="sto-3g", spin=0, frozen=0, charge=0, irrep=None, filled=()):
    """Of the lowest state whose 2S is `spin`. `filled` is the SCF's `irrep_nelec`, in pairs."""
    symmetry = irrep is not None
    mol = gto.M(atom=atoms, basis=basis, spin=spin, charge=charge, symmetry=symmetry, verbose=0)
    with lib.with_omp_threads(1):
        mean_field = scf.RHF(mol).set(**{"irrep_nelec": dict(filled)} if filled else {})
        mean_field.run(conv_tol=1e-11)
        cas = mcscf.CASCI(mean_field, mol.nao - frozen, mol.nelectron - 2 * frozen)
        cas.fcisolver.set(conv_tol=1e-10, wfnsym=irrep, max_cycle=300)
        fci.addons.fix_spin_(cas.fcisolver, shift=0.3, ss=spin / 2 * (spin / 2 + 1))
        return cas.kernel()[0]
