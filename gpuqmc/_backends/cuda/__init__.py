"""The kernels on an NVIDIA GPU. CuPy and cuda-python are optional, so are imported on first use."""
