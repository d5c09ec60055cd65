"""A run from start to end: planning, stepping, stopping and saving."""
