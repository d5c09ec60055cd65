"""What steers the walkers: their growth, their hold, and when their subspaces change."""
