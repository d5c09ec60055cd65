"""A frame's place in a curve."""

from dataclasses import dataclass, field


@dataclass
class Place:
    """What is known of a frame besides its result."""

    frame: int  # from 1
    coordinate: float
    comment: str = ""
    overlap: float | None = None  # of its state with that of the frame before
    leading_weight: float | None = None
    changes: list[str] = field(default_factory=list)
    failure: str | None = None  # why it has no run, or one that could not go on
