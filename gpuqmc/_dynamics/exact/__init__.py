"""Spaces that are small enough to diagonalise."""
