"""Where spin pairs apply."""

from dataclasses import replace

from gpuqmc._hamiltonian.system import System


def with_pairs_if_possible(system: System) -> System:
    """The same state, on pairs if M_s = 0, the orbitals are restricted and its spin is known."""
    alpha, beta = system.electrons
    multiplicity = system.term.multiplicity
    if alpha != beta or system.integrals.unrestricted or multiplicity is None:
        return system
    parity = (-1) ** (multiplicity // 2)
    is_closed = system.reference[0] == system.reference[1]  # and so no part of an odd state
    return system if parity < 0 and is_closed else replace(system, parity=parity)
