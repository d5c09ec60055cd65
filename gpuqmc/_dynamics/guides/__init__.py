"""The wave functions that steer a run, and whether one suits a system."""
