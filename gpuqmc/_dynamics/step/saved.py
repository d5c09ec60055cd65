"""What a part of a run offers to its file."""

from collections.abc import Mapping

import numpy as np

Arrays = Mapping[str, np.ndarray]


class Saved:
    """A part of a run that has a group in its file."""

    is_reported = False  # a result needs it, and not only a resumed run

    def arrays(self) -> Arrays:
        """Summed over ranks, on the host. Every rank calls this."""
        return {}

    def restore(self, arrays: Arrays) -> None:
        pass
