"""From a System to the tables that kernels read."""
