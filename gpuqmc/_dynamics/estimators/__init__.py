"""What is measured as the walkers step."""
