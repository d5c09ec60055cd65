"""Chooses the state to solve for, and its reference."""
