"""What the user sees: results, progress and plots."""
