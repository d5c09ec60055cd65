"""Reads what users bring: files, geometries, job files and PySCF objects."""
