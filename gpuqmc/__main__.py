import sys

from gpuqmc._cli.main import main

sys.exit(main())
