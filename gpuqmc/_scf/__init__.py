"""From atoms and a basis to orbitals: the molecule, and its self-consistent field."""
