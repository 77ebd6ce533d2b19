"""The public methods: each joins an algorithm, its options and its kind of verdict."""

from ..methods import sqp as _sqp
from ..settings import Settings
from ..verdict.gradient import GradientJudge
from .method import Method

sqp = Method(
    "sqp",
    _sqp.iterate,
    Settings,
    GradientJudge,
    """Minimise a smooth function under constraints by Powell's variable metric method.

    Pass it to `scipy.optimize.minimize` in place of ``method="SLSQP"`` or ``"trust-constr"``.
    Each iteration solves a quadratic programme and searches along its solution. Derivatives
    that are not given come from finite differences.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`.
    **options
        The options in ``docs/options.md``, or those of scipy's constrained methods.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``success``, ``status`` (a `Status`), ``message``, ``nit``,
        ``nfev``, ``njev``, ``maxcv``, ``jac``, ``optimality``, ``multipliers`` (as SLSQP's) and
        ``v`` (as trust-constr's).

    Examples
    --------
    The point of the unit disc that is nearest to (3, 4):

    >>> from scipy.optimize import NonlinearConstraint, minimize
    >>> from scipy_extra_methods import sqp
    >>> disc = NonlinearConstraint(lambda x: x @ x, 0, 1)
    >>> distance = lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2
    >>> result = minimize(distance, [0.5, 0.0], method=sqp, constraints=disc)
    >>> result.success, result.x.round(4)
    (True, array([0.6, 0.8]))
    """,
)
