"""A PySCF molecule as TREXIO describes it, and back.

TREXIO's atomic orbital is N' P(x, y, z) N sum_k f_k a_k exp(-g_k r^2), where P is a monomial or a
solid harmonic in Racah's normalisation, in the order m = 0, +1, -1, +2, ...
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.orbitals import Orbitals

Matrix = NDArray[np.float64]

# In the order in which they must be written: each size before its arrays.
FIELDS = (
    *(f"nucleus_{name}" for name in ("num", "charge", "coord", "label", "repulsion")),
    *(f"basis_{name}" for name in ("type", "shell_num", "prim_num", "nucleus_index")),
    *(f"basis_{name}" for name in ("shell_ang_mom", "shell_factor", "r_power", "shell_index")),
    *(f"basis_{name}" for name in ("exponent", "coefficient", "prim_factor")),
    *(f"ecp_{name}" for name in ("num", "max_ang_mom_plus_1", "z_core", "nucleus_index")),
    *(f"ecp_{name}" for name in ("ang_mom", "exponent", "coefficient", "power")),
    *(f"ao_{name}" for name in ("cartesian", "num", "shell", "normalization")),
)


def _components(momentum: int, cartesian: bool) -> list[int]:
    """Where PySCF has each of a shell's functions. It has p as x, y, z, and others from m = -l."""
    if cartesian:
        return list(range((momentum + 1) * (momentum + 2) // 2))
    if momentum == 1:
        return [2, 0, 1]
    return [
        momentum + m for m in sorted(range(-momentum, momentum + 1), key=lambda m: (abs(m), -m))
    ]


def _angular_factor(momentum: int, cartesian: bool) -> float:
    """PySCF's N'. Its radial parts are normalised, but its Cartesian d and above are not."""
    return 1.0 if cartesian and momentum > 1 else float(np.sqrt((2 * momentum + 1) / (4 * np.pi)))


def _columns(group: str, names: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
    return {f"{group}_{name}": [row[k] for row in rows] for k, name in enumerate(names)}


def _potentials(mol: Any) -> dict[str, Any]:
    """The local channel is numbered one above the others, and every atom has an entry."""
    terms, local_channels = [], []
    for atom in range(mol.natm):
        stored = mol._ecp.get(mol.atom_symbol(atom)) or mol._ecp.get(mol.atom_pure_symbol(atom))
        channels = dict(stored[1]) if stored else {}
        local_channels.append(local := max([0, *channels]) + 1)
        for channel in range(local + 1):
            powers = channels.get(-1 if channel == local else channel, [])
            found = [(t[0], t[1], power - 2) for power, each in enumerate(powers) for t in each]
            terms += [(atom, channel, *term) for term in found or [(1.0, 0.0, 0)]]
    return {
        "ecp_num": len(terms),
        "ecp_max_ang_mom_plus_1": local_channels,
        "ecp_z_core": [max(mol.atom_nelec_core(atom), 0) for atom in range(mol.natm)],
        **_columns("ecp", ("nucleus_index", "ang_mom", "exponent", "coefficient", "power"), terms),
    }


def orbitals_in_space(mol: Any, orbitals: Sequence[Matrix]) -> Orbitals | None:
    """None for a model, a crystal or a GTH potential, which TREXIO's molecule cannot be."""
    from pyscf import gto

    if not mol.natm or mol.nao != len(orbitals[0]) or mol._pseudo or hasattr(mol, "a"):
        return None
    shells: list[tuple[int, int, float, int]] = []
    primitives: list[tuple[int, float, float, float]] = []
    functions: list[tuple[int, float]] = []
    order: list[int] = []
    for block in range(mol.nbas):
        momentum, exponents = int(mol.bas_angular(block)), mol.bas_exp(block)
        components = _components(momentum, mol.cart)
        for contraction in mol.bas_ctr_coeff(block).T:
            terms = zip(exponents, contraction, gto.gto_norm(momentum, exponents), strict=True)
            primitives += [(len(shells), g, a, f) for g, a, f in terms if a]
            order += [len(functions) + component for component in components]
            functions += [(len(shells), _angular_factor(momentum, mol.cart))] * len(components)
            shells.append((mol.bas_atom(block), momentum, 1.0, 0))
    fields = {
        "nucleus_num": mol.natm,
        "nucleus_charge": mol.atom_charges().astype(float),
        "nucleus_coord": mol.atom_coords(),
        "nucleus_label": [mol.atom_pure_symbol(atom).split("-")[-1] for atom in range(mol.natm)],
        "nucleus_repulsion": float(mol.energy_nuc()),
        "basis_type": "Gaussian",
        "basis_shell_num": len(shells),
        "basis_prim_num": len(primitives),
        **_columns("basis", ("nucleus_index", "shell_ang_mom", "shell_factor", "r_power"), shells),
        **_columns("basis", ("shell_index", "exponent", "coefficient", "prim_factor"), primitives),
        **(_potentials(mol) if mol._ecp else {}),
        "ao_cartesian": int(mol.cart),
        "ao_num": len(functions),
        **_columns("ao", ("shell", "normalization"), functions),
    }
    return Orbitals(plain_values(fields), np.array([matrix[order].T for matrix in orbitals]))


def plain_values(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(fields[name]).tolist() for name in FIELDS if name in fields}


def _pyscf_potential(basis: Mapping[str, Any], atom: int) -> list[Any] | None:
    channels: dict[int, list[list[list[float]]]] = {}
    names = "nucleus_index", "ang_mom", "exponent", "coefficient", "power"
    for owner, channel, exponent, coefficient, power in zip(
        *(basis[f"ecp_{name}"] for name in names), strict=True
    ):
        if owner == atom and coefficient:
            if not -2 <= power <= 4:
                raise ValueError(f"a core potential has the power {power}")
            key = -1 if channel == basis["ecp_max_ang_mom_plus_1"][atom] else channel
            channels.setdefault(key, [[] for _ in range(7)])[power + 2] += [[exponent, coefficient]]
    core = basis["ecp_z_core"][atom]
    return [core, sorted(map(list, channels.items()))] if core or channels else None


def _pyscf_shell(basis: Mapping[str, Any], shell: int) -> tuple[list[Any], float]:
    """Also the norm of its radial part, which PySCF divides out."""
    from pyscf import gto

    momentum, own = basis["basis_shell_ang_mom"][shell], np.equal(basis["basis_shell_index"], shell)
    exponents = np.array(basis["basis_exponent"])[own]
    if not 0 <= momentum <= 7 or not own.any() or exponents.min() <= 0:
        raise ValueError(f"shell {shell} is no Gaussian of angular momentum 0 to 7")
    weights = np.multiply(basis["basis_coefficient"], basis["basis_prim_factor"])[own]
    overlaps = gto.gaussian_int(2 * momentum + 2, np.add.outer(exponents, exponents))
    rows = np.column_stack([exponents, weights / gto.gto_norm(momentum, exponents)]).tolist()
    return [momentum, *rows], basis["basis_shell_factor"][shell] * np.sqrt(
        weights @ overlaps @ weights
    )


def _molecule(basis: Mapping[str, Any], electrons: tuple[int, int]) -> tuple[Any, Matrix]:
    from pyscf import gto
    from pyscf.data.elements import ELEMENTS

    mol = gto.Mole(unit="bohr", cart=bool(basis["ao_cartesian"]), verbose=0)
    mol.atom, mol.basis, mol.ecp = [], {}, {}
    momenta, owners = basis["basis_shell_ang_mom"], basis["basis_nucleus_index"]
    change, row = np.zeros((basis["ao_num"],) * 2), 0
    for atom, charge in enumerate(basis["nucleus_charge"]):
        potential = _pyscf_potential(basis, atom) if "ecp_num" in basis else None
        number = round(charge) + (potential[0] if potential else 0)
        if abs(charge - round(charge)) > 1e-8 or not 0 <= number < len(ELEMENTS):
            raise ValueError(f"no element has the charge {charge}")
        label = f"{ELEMENTS[number] if number else 'GHOST-H'}{atom}"
        mol.atom.append((label, basis["nucleus_coord"][atom]))
        if potential:
            mol.ecp[label] = potential
        for shell in sorted(
            np.flatnonzero(np.equal(owners, atom)).tolist(), key=momenta.__getitem__
        ):
            entry, norm = _pyscf_shell(basis, shell)
            mol.basis.setdefault(label, []).append(entry)
            columns = np.flatnonzero(np.equal(basis["ao_shell"], shell))
            rows = row + np.array(_components(entry[0], mol.cart))
            scales = norm * np.array(basis["ao_normalization"])[columns]
            change[rows, columns] = scales / _angular_factor(entry[0], mol.cart)
            row += len(rows)
    mol.charge = round(sum(basis["nucleus_charge"])) - sum(electrons)
    return mol.build(False, False, spin=electrons[0] - electrons[1]), change


def pyscf_molecule(
    name: str, basis: Mapping[str, Any], electrons: tuple[int, int]
) -> tuple[Any, Matrix]:
    """Also [PySCF's function, TREXIO's], which turns coefficients into PySCF's."""
    if str(basis.get("basis_type")).lower() != "gaussian" or any(basis.get("basis_r_power", ())):
        raise InputError(f"{name}: it has no integrals over its orbitals, and no Gaussian basis")
    try:
        return _molecule(basis, electrons)
    except KeyError as error:
        raise InputError(f"{name}: this TREXIO file has no {error.args[0]}") from None
    except (ValueError, IndexError, RuntimeError) as error:
        raise InputError(f"{name}: its basis is damaged ({error})") from None
