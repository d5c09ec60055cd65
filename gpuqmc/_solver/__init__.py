"""FCIQMC as the active-space solver of PySCF's CASCI and CASSCF."""
