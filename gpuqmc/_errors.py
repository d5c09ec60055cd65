"""The errors a user can meet. Each message names its cause."""


class InputError(ValueError):
    """A file, option or object that gpuqmc cannot use. The command exits with 2."""


class RunError(RuntimeError):
    """A run that cannot go on. Its last checkpoint stays usable. The command exits with 1."""
