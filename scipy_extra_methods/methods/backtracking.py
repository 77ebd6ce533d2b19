"""What the line searches of the gradient methods have in common."""

import math

from ..arrays import TINY

SUFFICIENT = 0.1  # the share of the predicted fall that a step must achieve
SHORTEST_CUT, LONGEST_CUT = 0.1, 0.5  # the ratio of successive step lengths
LONGEST_STEP = 10.0  # relative to the variables' sizes
NOISE_MARGIN = 4.0
PATIENCE = 5  # steps in a row whose gain is lost in the noise
MAX_TRIALS = 25


def cut(rise: float, fall: float, attempt: int) -> float:
    """Return the share of the step at which a parabola through the last trial is least."""
    if rise == math.inf:
        return LONGEST_CUT if attempt < 2 else 2 * SHORTEST_CUT
    return min(max(0.5 * fall / (rise + fall + TINY), SHORTEST_CUT), LONGEST_CUT)
