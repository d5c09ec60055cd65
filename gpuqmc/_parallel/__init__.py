"""Sharing a run between processes."""
