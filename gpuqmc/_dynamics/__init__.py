"""The walkers, the step, and what steers it."""
