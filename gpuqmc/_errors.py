"""The errors a user can meet. Each message names its cause."""


class InputError(ValueError):
    """A file, option or object that gpuqmc cannot use. The command exits with 2."""


class RunError(RuntimeError):
    """A run that cannot go on. Its last checkpoint stays usable. The command exits with 1."""


def printable(text: str) -> str:
    """A user's text, without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
