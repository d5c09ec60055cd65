"""The errors a user can meet. Each message names its cause."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, option or object that gpuqmc cannot use. It is a `ValueError`.

    The message names the cause. The command prints it, and exits with 2.

    Examples:
        >>> import gpuqmc
        >>> try:
        ...     gpuqmc.run("n2", walker=1e6)
        ... except gpuqmc.InputError as error:
        ...     print(error)
        unknown option 'walker': did you mean 'walkers'?
    """


class DamagedFileError(InputError):
    """A run file whose bytes are not those that were written."""


class RunError(RuntimeError):
    """A run that cannot go on, as when memory runs out. It is a `RuntimeError`.

    The message names the cause. The command prints it, and exits with 1. If the run has a run
    file, its last checkpoint stays usable.

    Examples:
        >>> import gpuqmc
        >>> water = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
        >>> try:
        ...     gpuqmc.run(water, basis="sto-3g", walkers=100, core_size=0, tau=1)
        ... except gpuqmc.RunError as error:
        ...     print(error)
        the time step 1 is unstable, and the population exploded ...
    """


class OutOfTimeError(RunError):
    """The time limit has ended work that cannot be saved half done."""

    def __init__(self, stage: str) -> None:
        super().__init__(stage)
        self.stage = stage

    def __str__(self) -> str:
        return (
            f"the time limit was reached before there was a run to save ({self.stage}): "
            "allow more time"
        )


@contextmanager
def naming_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise RunError(f"memory ran out{f' ({error})' if str(error) else ''}") from None


def printable(text: str) -> str:
    """A user's text, without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
