"""From what the user has (FCIDUMP, xyz, job file, PySCF object) to a System."""
