"""The step at which a run will meet its target error, once that can be told."""

import statistics
from collections import deque

from gpuqmc._statistics.estimate import Estimate

_MEMORY = 0.3  # of the sample: forecasts from within so many steps are pooled
_BETWEEN_CHECKS = 0.08  # of the sample: how late, on average, the run sees that it may stop


class Forecast:
    def __init__(self, target_error: float) -> None:
        self._target_error = target_error
        self._recent: deque[tuple[int, float]] = deque(maxlen=1000)  # a step, and the end it gave

    def last_step(self, step: int, so_far: Estimate) -> float | None:
        """The median of recent forecasts, since the square of one error bar is off by a third.

        An error bar that is not yet sound keeps growing, and so would a forecast from it.
        """
        sample = len(so_far.rows)
        if so_far.doubt is None:  # the error falls as the root of the steps
            needed = sample * (so_far.energy.error / self._target_error) ** 2
            self._recent.append((step, step + needed - sample))
        while len(self._recent) > 1 and self._recent[0][0] < step - _MEMORY * sample:
            self._recent.popleft()
        if not self._recent:
            return None
        return (
            max(statistics.median(end for _, end in self._recent), step) + _BETWEEN_CHECKS * sample
        )
