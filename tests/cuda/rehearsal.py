"""`gpuqmc selftest` on the emulated device, cut to what that can take. For `.ci/gpu --rehearse`."""

import sys

from cuda_cases import case
from emulation import emulated_gpu

from gpuqmc._cli.main import main
from gpuqmc._selftest import report

if __name__ == "__main__":
    report.CASES = [case(density_matrices=True), case(method="linked", steps=3)]
    report.TIMED, report.TIMED_STEPS = [case(steps=5)], 3
    with emulated_gpu():
        sys.exit(main(sys.argv[1:]))
