"""Takes one step of a steady population, which a profiler is told to look at. For .ci/gpu:

ncu --profile-from-start=off python benchmarks/gpu_step.py n2 --method=linked --walkers=1e6
"""

import argparse

from gpuqmc._backends.cuda.backend import CudaBackend
from gpuqmc._parallel.ranks import Ranks
from gpuqmc._runs.bench import steady_run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system")
    parser.add_argument("--method", required=True)
    parser.add_argument("--walkers", type=float, required=True)
    parser.add_argument("--spin-pairs", action="store_true", default=None)
    parser.add_argument("--backend", default="cuda")
    options = vars(parser.parse_args())
    run, _ = steady_run(options.pop("system"), options, Ranks())
    run.advance()  # the first with a new core
    if isinstance(backend := run.model.backend, CudaBackend):
        backend.device.driver("cuProfilerStart")  # until the process ends
    run.advance()


if __name__ == "__main__":
    main()
