"""The gpuqmc command."""
