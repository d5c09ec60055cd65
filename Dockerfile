# syntax=docker/dockerfile:1
# The host supplies the NVIDIA driver. Without one, runs use the CPU. See docs/gpu.md.
FROM python:3.11.14-slim-bookworm@sha256:65a93d69fa75478d554f4ad27c85c1e69fa184956261b4301ebaf6dbb0a3543d AS base

FROM base AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends "g++=4:12.2.*" "make=4.3-*" \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY <<EOF constraints.txt
cmake==4.5.1
contourpy==1.3.3
cuda-pathfinder==1.10.1
cupy-cuda12x==14.2.0
cupy-cuda13x==14.2.0
cycler==0.12.1
fonttools==4.69.1
h5py==3.16.0
kiwisolver==1.5.1
markdown-it-py==4.4.0
matplotlib==3.11.2
mdurl==0.1.2
nanobind==3.1.0
numpy==2.4.6
nvidia-cuda-nvrtc==13.5.79
nvidia-cuda-nvrtc-cu12==12.9.86
nvidia-cuda-runtime==13.5.37
nvidia-cuda-runtime-cu12==12.9.79
packaging==26.4
pillow==13.0.0
psutil==7.2.2
pygments==2.21.0
pyparsing==3.3.4
pyscf==2.15.1
python-dateutil==4.0.0
rich==15.0.0
scikit-build-core==1.2.1
scipy==1.17.1
threadpoolctl==3.8.0
tzdata==2026.6
EOF

COPY . .
# CUDA 12 runs on more drivers than 13 does.
ARG CUDA=12
RUN python -m venv /opt/gpuqmc \
    && /opt/gpuqmc/bin/pip install --no-cache-dir pip==26.3.1 setuptools==84.2.1 \
    && if [ "$CUDA" = 12 ]; then bindings=12.9.11; else bindings=13.5.1; fi \
    && /opt/gpuqmc/bin/pip install --no-cache-dir --constraint constraints.txt \
        --build-constraint constraints.txt "cuda-bindings==$bindings" ".[cuda$CUDA]"

FROM base
RUN useradd --uid 1000 --create-home gpuqmc && install --directory --owner gpuqmc /runs
COPY --from=build /opt/gpuqmc /opt/gpuqmc
# The caches are in the volume, so that kernels are compiled once and any --user can write them.
ENV PATH=/opt/gpuqmc/bin:$PATH \
    GPUQMC_CACHE=/runs/.cache/gpuqmc \
    CUPY_CACHE_DIR=/runs/.cache/cupy \
    MPLCONFIGDIR=/runs/.cache/matplotlib \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /runs
VOLUME /runs
ENTRYPOINT ["gpuqmc"]
CMD ["--help"]
