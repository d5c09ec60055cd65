"""The errors a user can meet. Each message names its cause."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, option or object that gpuqmc cannot use. The command exits with 2."""


class DamagedFileError(InputError):
    """A run file whose bytes are not those that were written."""


class RunError(RuntimeError):
    """A run that cannot go on. Its last checkpoint stays usable. The command exits with 1."""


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
