"""Notice when a run grows, so that a trial without its sources can tell whether the layer is to blame.

A matched layer is not passive. It can feed a wave that is trapped beside it, and on irregular cells one that
is guided into it. No test of the coefficients shows that.
"""

from math import inf

from firedrake_safe.waves.layer.terms import Layer
from firedrake_safe.waves.stepper import Stepper

# The growth is judged over periods of so many times that a wave takes to cross the mesh.
CROSSINGS = 4
# The rate's sum of squares is suspect if it is so many times that of the quietest period,
SUSPECT = 100
# unless it is still below this share of the largest.
NEGLIGIBLE = 1e-6
# A trial takes half as long as that growth, so it would repeat a factor of ten. This much of it convicts.
CONVICTING = 4


class Growth:
    """The history of the rate's sum of squares, by its peak in each period."""

    def __init__(self) -> None:
        self._largest = self._peak = self._last_peak = 0.0
        self._quietest, self._steps, self._steps_since_quietest = inf, 0, 0

    def check(self, stepper: Stepper, layer: Layer, dt: float) -> None:
        """Before a step, stop a run that has grown, and would go on growing with nothing to drive it."""
        layer.check(stepper.rate)
        if steps := self._trial_steps(stepper.squares, CROSSINGS * layer.crossing / dt):
            peak, before, after = stepper.coast(dt, steps)
            # The energy of a static field is round-off, and the rate of a slow one may be at its least.
            if not (peak <= CONVICTING * self._last_peak or after <= CONVICTING * abs(before)):
                raise ValueError(
                    "The field grows within layer, or in a wave that is trapped beside it, with no source to "
                    "feed it. Make the layer thicker, move it away from what traps waves, or mesh it with "
                    "rectangles along the axes."
                )

    def _trial_steps(self, squares: float, period: float) -> int:
        """Take note of a step, given the steps in a period, and return those of a trial if one is due."""
        self._peak, self._steps = max(self._peak, squares), self._steps + 1
        if self._steps < period:
            return 0
        self._last_peak, self._largest = self._peak, max(self._largest, self._peak)
        steps = self._steps_since_quietest = self._steps_since_quietest + self._steps
        self._peak, self._steps = 0.0, 0
        level = max(self._last_peak, NEGLIGIBLE / SUSPECT * self._largest)
        is_suspect = level > SUSPECT * self._quietest > 0
        if is_suspect or level <= self._quietest or not self._quietest:
            self._quietest, self._steps_since_quietest = level, 0
        return (steps + 1) // 2 if is_suspect else 0
