"""A molecule's orbitals as functions in space, for the programs that take our wave function."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Orbitals:
    basis: dict[str, Any]  # nuclei, shells and core potentials: plain values by TREXIO's names
    # [one set or each spin, orbital, atomic orbital]: the frozen and active ones, in order.
    coefficients: NDArray[np.float64]
    core_hamiltonian: NDArray[np.float64] | None = None  # [set, p, q], over those orbitals

    def arrays(self) -> dict[str, np.ndarray]:
        text = json.dumps(self.basis).encode()
        own = {} if self.core_hamiltonian is None else {"core_hamiltonian": self.core_hamiltonian}
        return {
            "basis": np.frombuffer(text, np.uint8),
            "basis_coefficients": self.coefficients,
            **own,
        }

    @classmethod
    def among(cls, arrays: Mapping[str, Any]) -> "Orbitals | None":
        if "basis" not in arrays:
            return None
        core = arrays["core_hamiltonian"][()] if "core_hamiltonian" in arrays else None
        basis = json.loads(arrays["basis"][()].tobytes())
        return cls(basis, arrays["basis_coefficients"][()], core)
