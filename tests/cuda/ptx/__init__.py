"""Runs NVRTC's PTX on the host, a warp at a time. It knows nothing of gpuqmc's kernels."""
