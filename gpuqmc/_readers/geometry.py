"""From a geometry to a System, in the orbitals of an SCF with the spin of the state."""

import contextlib
from dataclasses import replace

from gpuqmc._errors import InputError
from gpuqmc._hamiltonian.system import MAX_ORBITALS, System
from gpuqmc._options.system import SystemOptions
from gpuqmc._readers.frames import Frame
from gpuqmc._readers.frontier import frozen_count
from gpuqmc._readers.molecule import read_molecule
from gpuqmc._readers.pyscf_objects import read_pyscf
from gpuqmc._readers.source import Source
from gpuqmc._readers.xyz import Geometry, read_geometry, spin_warnings
from gpuqmc._scf.hartree_fock import stable_hartree_fock


def _in_scf_orbitals(
    frame: Frame, geometry: Geometry, options: SystemOptions, spin: int | None
) -> Source:
    name, unit = frame.name, options.unit or "angstrom"
    mol, origin, notes = read_molecule(name, geometry.atoms, unit, options, spin)
    frozen = frozen_count(name, mol, mol.nelec, options.frozen, options.active)  # before a long SCF
    if not options.active and mol.nao - frozen > MAX_ORBITALS:
        raise InputError(
            f"{name}: {mol.nao - frozen} orbitals are more than the limit of {MAX_ORBITALS}; "
            "choose fewer with 'active'"
        )
    mean_field, is_stable = (frame.solve or stable_hartree_fock)(name, mol)
    source = read_pyscf(mean_field, options.frozen, name, active=options.active)
    notes += [*geometry.warnings, *spin_warnings(name, geometry, options, mol.spin)]
    if not is_stable:
        notes.append(f"{name}: no stable SCF solution was found, so its orbitals may be poor")
    warnings = (*notes, *source.draft.warnings)
    draft = replace(source.draft, occupation_fixes="nothing", is_linear=True, warnings=warnings)
    origin = replace(origin, hamiltonian=source.origin.hamiltonian)
    return replace(source, draft=draft, origin=origin)


def load_geometry(frame: Frame, options: SystemOptions) -> System:
    options.refuse(("electrons",), "a geometry; set 'charge'")
    geometry, options = read_geometry(frame, options)
    spin = options.spin
    if options.multiplicity and options.reference is None and not spin:
        spin = options.multiplicity - 1  # the state's own orbitals, even for a triplet of M_s = 0
    if spin is None and options.reference is not None:
        spin = len(options.reference[0]) - len(options.reference[1])
    source = _in_scf_orbitals(frame, geometry, options, spin)
    system = source.assembled(options)

    # With a core or an active space, the energy depends on whose orbitals those are.
    found, assumed = system.term.multiplicity, abs(source.draft.spin or 0) + 1
    if found in (None, assumed) or options.reference or not (system.frozen[0] or options.active):
        return system
    with contextlib.suppress(InputError):
        same_sector = replace(options, spin=system.electrons[0] - system.electrons[1])
        again = _in_scf_orbitals(frame, geometry, options, found - 1).assembled(same_sector)
        if again.term.multiplicity == found:
            return again
    if frame.solve:  # which takes the last SCF for that of the system
        system = _in_scf_orbitals(frame, geometry, options, spin).assembled(options)
    kind = "RHF" if assumed == 1 else "ROHF"
    return system.warned(
        [
            f"the state has multiplicity {found}, but its frozen or active orbitals are those of "
            f"an {kind} of multiplicity {assumed}; set 'multiplicity' to {found} for its own"
        ]
    )
