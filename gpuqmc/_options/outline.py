"""What tests and benchmarks may fix of a run's plan. It is no option of a user's."""

from dataclasses import dataclass

KEYWORD = "_plan"  # by which any call that takes options takes one


@dataclass(frozen=True)
class Outline:
    """The routes that are open."""

    in_core: bool = True
    full_space: bool = True
    linked: bool = True
    first_size: int | None = None  # of a ladder's first rung
    ladders: bool = True  # if not, only where the whole space cannot be diagonalised
    selected: bool = True  # if not, every state gets its own orbitals, if it can
