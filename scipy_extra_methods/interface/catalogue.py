"""The public methods: each joins an algorithm, its options and its kind of verdict."""

from ..methods import feasible_directions as _feasible_directions
from ..methods import filter_frames as _filter_frames
from ..methods import pattern_search as _pattern_search
from ..methods import quasidifferentiable as _quasidifferentiable
from ..methods import sqp as _sqp
from ..methods.direct.settings import DirectSettings
from ..methods.feasible_directions.settings import FeasibleSettings
from ..methods.quasidifferentiable.settings import KinkSettings
from ..methods.sqp.settings import SQPSettings
from ..verdict.direct import DirectJudge
from ..verdict.feasible import FeasibleJudge
from ..verdict.gradient import GradientJudge
from ..verdict.kinks import KinkJudge
from .method import Method

sqp = Method(
    "sqp",
    _sqp.iterate,
    SQPSettings,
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

pattern_search = Method(
    "pattern_search",
    _pattern_search.iterate,
    DirectSettings,
    DirectJudge,
    """Minimise a black box inside linear constraints by Lewis and Torczon's pattern search.

    No function is ever called outside the bounds, and the objective never beyond a
    `~scipy.optimize.LinearConstraint` by more than rounding. For nonlinear constraints,
    `filter_frames` is the first choice.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`. The objective's derivatives are not used.
    **options
        The options in ``docs/options.md``, or those of scipy's constrained methods.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``success``, ``status`` (a `Status`), ``message``, ``nit``,
        ``nfev`` and ``maxcv``.

    Examples
    --------
    The mixture of greatest entropy in which the first part is at least a half:

    >>> import numpy as np
    >>> from scipy.optimize import LinearConstraint, minimize
    >>> from scipy_extra_methods import pattern_search
    >>> rows = LinearConstraint([[1, 1, 1], [1, 0, 0]], [1, 0.5], [1, np.inf])
    >>> result = minimize(
    ...     lambda p: p @ np.log(p), [0.7, 0.2, 0.1],
    ...     method=pattern_search, bounds=[(1e-9, 1)], constraints=rows,
    ... )
    >>> result.success, result.x.round(4)
    (True, array([0.5 , 0.25, 0.25]))
    """,
)

filter_frames = Method(
    "filter_frames",
    _filter_frames.iterate,
    DirectSettings,
    DirectJudge,
    """Minimise a black box under constraints by Dennis, Price and Coope's filter and frames.

    Pass it to `scipy.optimize.minimize` in place of ``method="COBYLA"`` or ``"COBYQA"``. The
    functions may be noisy, and may return NaN at some points. With the option ``history``,
    ``result.filter`` holds the trade-off between objective and violation.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`. The objective's derivatives are not used.
    **options
        The options in ``docs/options.md``, or those of scipy's constrained methods.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``success``, ``status`` (a `Status`), ``message``, ``nit``,
        ``nfev`` and ``maxcv``.

    Examples
    --------
    The box of greatest volume with a surface of six:

    >>> from scipy.optimize import minimize
    >>> from scipy_extra_methods import filter_frames
    >>> surface = {"type": "ineq", "fun": lambda x: 3 - x[0] * x[1] - x[2] * (x[0] + x[1])}
    >>> result = minimize(
    ...     lambda x: -x.prod(), [0.5, 1.0, 2.0],
    ...     method=filter_frames, bounds=[(0, 5)], constraints=surface,
    ... )
    >>> result.success, result.x.round(4)
    (True, array([1., 1., 1.]))
    """,
)

feasible_directions = Method(
    "feasible_directions",
    _feasible_directions.iterate,
    FeasibleSettings,
    FeasibleJudge,
    """Minimise a smooth function through feasible points, by Polak, Trahan and Mayne's method.

    From the first feasible iterate on, every iterate satisfies the inequalities, the objective
    never rises, and it is not called where an inequality is violated. So a run may be stopped at
    any time. ``docs/feasible_directions.md`` gives the exceptions: equalities, and
    difference steps where the inequalities leave no interior.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`.
    **options
        The options in ``docs/options.md``, or those of scipy's constrained methods.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With the same fields as that of `sqp`.

    Examples
    --------
    An objective that cannot be computed outside the unit disc:

    >>> import math
    >>> from scipy.optimize import minimize
    >>> from scipy_extra_methods import feasible_directions
    >>> disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    >>> cost = lambda x: math.sqrt(1 - x @ x) ** 3 - 3 * x[0] - 4 * x[1]
    >>> result = minimize(cost, [0.1, 0.1], method=feasible_directions, constraints=disc)
    >>> result.x.round(3)
    array([0.6, 0.8])
    """,
)

quasidifferentiable = Method(
    "quasidifferentiable",
    _quasidifferentiable.iterate,
    KinkSettings,
    KinkJudge,
    """Minimise under constraints when the functions hold max, min or abs, by Kiwiel's method.

    The kinks are found by calling the functions with a traced array, or are declared with `Max`,
    `Min`, `Norm1`, `NormInf` and `Compose`.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`. The derivatives of a function with kinks are not used.
    **options
        The options in ``docs/options.md``, or those of scipy's constrained methods.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With the fields of `sqp`, and ``structure``, which says for each function whether it was
        found to be ``"smooth"``, ``"kinked"`` or ``"opaque"``.

    Examples
    --------
    The point nearest to (2, 0.5) whose absolute values sum to at most one:

    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from scipy_extra_methods import quasidifferentiable
    >>> budget = {"type": "ineq", "fun": lambda x: 1 - np.abs(x).sum()}
    >>> distance = lambda x: (x[0] - 2) ** 2 + (x[1] - 0.5) ** 2
    >>> result = minimize(distance, [0.0, 0.0], method=quasidifferentiable, constraints=budget)
    >>> np.allclose(result.x, [1, 0]), result.structure
    (True, {'fun': 'smooth', 'constraints': 'kinked'})
    """,
)
