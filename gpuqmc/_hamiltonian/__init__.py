"""The electronic problem: integrals, their symmetry, and how they are stored."""
