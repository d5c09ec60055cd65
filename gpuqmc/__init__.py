"""Adaptive-shift FCIQMC on a GPU or CPU."""
