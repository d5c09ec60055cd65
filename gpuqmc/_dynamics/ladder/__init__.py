"""A run to an accuracy: ever larger cores and populations, each measured and bounded."""
