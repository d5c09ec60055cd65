"""A state as a TREXIO file, for QMC programs to take as a trial function."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.orbitals import Orbitals
from gpuqmc._readers.trexio.library import TrexioFile, opened
from gpuqmc._report.density_matrices import DensityMatrices
from gpuqmc._report.exports import require_replaceable
from gpuqmc._report.wave_function import WaveFunction
from gpuqmc._runs.snapshot import Snapshot
from gpuqmc._versions import versions

Indices = NDArray[np.int64]
Matrix = NDArray[np.float64]

_NEGLIGIBLE = 1e-14


class _Numbering:
    """The file's orbitals: the source's, frozen ones too, and any beta set after the alpha one."""

    def __init__(self, frozen: Indices, active: int, unrestricted: bool) -> None:
        each = active + frozen.shape[1]
        self.spins, self.total = 1 + unrestricted, each * (1 + unrestricted)
        offsets = np.array([[0], [each * unrestricted]])
        self.frozen = frozen + offsets
        self.active = np.array([np.delete(np.arange(each), core) for core in frozen]) + offsets


def _write_determinants(file: TrexioFile, wave: WaveFunction, numbering: _Numbering) -> None:
    words = -(-numbering.total // 64)
    filled, signs = np.zeros((len(wave), 2, 64 * words), bool), np.ones(len(wave))
    for spin, strings in enumerate((wave.alpha, wave.beta)):
        occupied, core = numbering.active[spin][strings], numbering.frozen[spin]
        filled[:, spin, core] = True
        np.put_along_axis(filled[:, spin], occupied, True, axis=1)
        # Ours stand after the core, and TREXIO's in the order of the orbitals.
        signs *= 1 - 2 * (np.searchsorted(core, occupied).sum(axis=1) % 2)
    bits = np.packbits(filled, axis=-1, bitorder="little").view("<i8").reshape(len(wave), -1)
    file.append("determinant_list", 0, bits)
    file.append("determinant_coefficient", 0, wave.coefficients * signs * signs[0])


def _two_body(
    density: DensityMatrices, numbering: _Numbering, core: Matrix, whole: Matrix, p: int
) -> Iterator[tuple[str, Matrix]]:
    """[q, r, s] -> <p+ r+ s q>, for each pair of spins. The core is one determinant."""
    alpha, mixed, beta = density.rdm2s
    blocks = {(0, 0): alpha, (0, 1): mixed, (1, 0): mixed.transpose(2, 3, 0, 1), (1, 1): beta}
    active = whole - core
    for (s, t), block in blocks.items():
        gamma = np.multiply.outer(core[s, p], whole[t]) + np.multiply.outer(active[s, p], core[t])
        if s == t:
            gamma -= gamma.transpose(2, 1, 0).copy()
        if p in numbering.active[s]:
            places = np.ix_(numbering.active[s], numbering.active[t], numbering.active[t])
            gamma[places] += block[np.searchsorted(numbering.active[s], p)]
        yield ("upup", "dndn")[s] if s == t else "updn", gamma


def _write_densities(file: TrexioFile, density: DensityMatrices, numbering: _Numbering) -> None:
    core = np.array([np.diag(np.isin(range(numbering.total), c)) for c in numbering.frozen], float)
    whole = core.copy()
    for spin, rdm1 in enumerate(density.rdm1s):
        whole[spin][np.ix_(numbering.active[spin], numbering.active[spin])] = rdm1
    file["rdm_1e_up"], file["rdm_1e_dn"], file["rdm_1e"] = whole[0], whole[1], whole.sum(axis=0)
    file["mo_occupation"] = np.einsum("spp->p", whole)
    if not density._has_two_body:
        return
    written = dict.fromkeys(("rdm_2e", "rdm_2e_upup", "rdm_2e_updn", "rdm_2e_dndn"), 0)
    for p in range(numbering.total):  # a slice at a time, since the whole has n^4 elements
        slices = {name: np.zeros((numbering.total,) * 3) for name in written}
        for spins, gamma in _two_body(density, numbering, core, whole, p):
            slices["rdm_2e"] += gamma
            slices[f"rdm_2e_{spins}"] += gamma
        for name, gamma in slices.items():
            is_listed = np.abs(gamma) > _NEGLIGIBLE
            is_listed[0, 0, 0] |= p == 0  # a block of zeros must not seem to be missing
            q, r, s = np.nonzero(is_listed)
            indices = np.column_stack([np.full(len(q), p), r, q, s]).astype(np.int32)
            file.append(name, written[name], indices, gamma[q, r, s])
            written[name] += len(q)


def _write_orbitals(file: TrexioFile, orbitals: Orbitals | None, numbering: _Numbering) -> None:
    for name, value in (orbitals.basis if orbitals else {}).items():
        file[name] = value
    file["mo_num"] = numbering.total
    file["mo_spin"] = np.arange(numbering.total) * numbering.spins // numbering.total
    is_core = np.isin(range(numbering.total), numbering.frozen)
    file["mo_class"] = np.where(is_core, "Core", "Active").tolist()
    if orbitals:
        file["pbc_periodic"] = 0
        file["mo_type"] = "FCIQMC"
        file["mo_coefficient"] = np.concatenate(orbitals.coefficients)
        if orbitals.core_hamiltonian is not None:
            file["mo_1e_int_core_hamiltonian"] = block_diag(*orbitals.core_hamiltonian)


def write_trexio(
    path: str | os.PathLike[str],
    snapshot: Snapshot,
    energy: float,
    wave: WaveFunction,
    density: DensityMatrices | None,
    overwrite: bool = False,
) -> None:
    """The file appears whole or not at all."""
    path, stored = Path(path).expanduser(), snapshot.mean_weights
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists: choose another name, or ask to overwrite it")
    require_replaceable(path, lambda _: False, overwrite)
    if "frozen" not in stored:
        note = "this run file holds no basis or core, so only its active space is written"
        warnings.warn(note, stacklevel=3)
    frozen = stored.get("frozen", np.zeros((2, 0), np.int64))
    numbering = _Numbering(frozen, wave.orbitals, snapshot.facts.unrestricted)
    up, down = (count + numbering.frozen.shape[1] for count in snapshot.facts.electrons)
    try:
        with TemporaryDirectory(dir=path.parent, prefix=".trexio-") as folder:
            with opened(partial := Path(folder) / "state.h5", "w") as file:
                file["metadata_code_num"] = 1
                file["metadata_code"] = [f"gpuqmc {versions()['gpuqmc']}"]
                file["electron_up_num"], file["electron_dn_num"] = up, down
                if np.isfinite(energy):
                    file["state_energy"] = float(energy)
                _write_orbitals(file, Orbitals.among(stored), numbering)
                _write_determinants(file, wave, numbering)
                if density is not None:
                    _write_densities(file, density, numbering)
            partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
