"""What system was solved, as plain values for JSON."""

import json
from typing import Any

from gpuqmc._hamiltonian.origin import Origin
from gpuqmc._hamiltonian.system import System


def describe(system: System) -> dict[str, Any]:
    """What its source does not tell is None."""
    origin = system.origin or Origin()
    basis = {
        element: " and ".join(name for other, name in origin.basis if other == element)
        for element, _ in origin.basis
    }
    options = dict(origin.options)
    if isinstance(options.get("basis"), tuple):
        options["basis"] = dict(options["basis"])
    found = {
        "system": system.name,
        "geometry": [[element, *position] for element, position in origin.atoms] or None,
        "sha256": origin.sha256,
        "basis": basis or None,
        "ecp": dict(origin.ecp) or None,
        "potentials": dict(origin.potentials) or None,
        "hamiltonian": origin.hamiltonian,
        "charge": origin.charge,
        "frozen": len(system.frozen[0]),
        "active": origin.active,
        "electrons": sum(system.electrons),
        "orbitals": system.orbitals,
        "options": options,
    }
    return dict(json.loads(json.dumps(found)))  # as it will be read back
