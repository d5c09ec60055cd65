"""CCSD and its triples for any determinant, over spin orbitals, in blocks of spin and irrep."""

from gpuqmc._tables.ccsd.amplitudes import Amplitudes, Steering
from gpuqmc._tables.ccsd.solver import CoupledCluster, solve_ccsd

__all__ = ["Amplitudes", "CoupledCluster", "Steering", "solve_ccsd"]
