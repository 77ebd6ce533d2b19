"""Getting down a wall, such as an exponential, on which a quadratic puts the minimum too near."""

from ...arrays import norm_inf
from ...problem.point import Point
from .merit import Merit
from .sampler import Sampler

STEEP = 0.25  # the share of a positive f that a move must remove to be extrapolated
FOOT = 1e-2  # and what is left of it when the models must begin again
LONGEST = 4.0  # move, in the sampler's units


def descended(
    sampler: Sampler, merit: Merit, behind: Point, ahead: Point, slack: float
) -> Point | None:
    """Double a steep move for as long as that helps; return where it ends, if further on."""
    best, steep = ahead, 0 < ahead.f < (1 - STEEP) * behind.f - slack
    while steep and not merit.penalty(best.c):
        moves = sampler.shortened(best.x, (best.x - behind.x)[None])
        if not len(moves) or norm_inf(moves / sampler.unit(best.x)) > LONGEST:
            break
        (trial,) = sampler.evaluate(best, moves)
        if not merit(trial) < merit(best):
            break
        best = trial
    if best is ahead:
        return None
    if is_at_foot(best, behind):  # values from up the wall would swamp every fit
        sampler.begin_again(best)
        near = sampler.evaluate(best, sampler.moves(best.x, sampler.first_size / 2))
        best = min([best, *near], key=merit)
    return best


def is_at_foot(point: Point, behind: Point) -> bool:
    """Tell whether an extrapolation has left next to nothing of f."""
    return point.f < FOOT * behind.f
