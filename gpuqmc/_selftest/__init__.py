"""Compares a GPU with the CPU."""
