"""One replica: its walkers, its spawns, its shift and the step itself."""
