"""IPOPT on a call to `minimize`, with sparse matrices kept sparse."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult


class _Problem:
    def __init__(self, call):
        self.objective, self.gradient, self._call = call["fun"], call["jac"], call
        blocks, generic = (
            call["constraints"],
            np.random.default_rng(0).uniform(0.5, 1, len(call["x0"])),
        )
        self.sizes = [np.size(values) for values in self._values(np.asarray(call["x0"]))]
        self.lower, self.upper = (
            np.concatenate(
                [
                    np.broadcast_to(getattr(c, side), size)
                    for c, size in zip(blocks, self.sizes, strict=True)
                ]
            )
            for side in ("lb", "ub")
        )
        self._patterns = [
            block.nonzero() if sparse.issparse(block) else np.indices(block.shape).reshape(2, -1)
            for block in self._blocks(generic)
        ]
        if call.get("hess"):
            self._triangle = sparse.tril(
                self._lagrangian(generic, np.ones(self.lower.size), 1.0)
            ).nonzero()
            self.hessianstructure = lambda: self._triangle
            self.hessian = lambda *point: np.ravel(self._lagrangian(*point)[self._triangle])

    def constraints(self, x):
        return np.concatenate([np.ravel(values) for values in self._values(x)])

    def jacobianstructure(self):
        starts = np.cumsum([0, *self.sizes])
        return tuple(
            np.concatenate(
                [
                    [rows + start, columns]
                    for (rows, columns), start in zip(self._patterns, starts, strict=False)
                ],
                axis=1,
            )
        )

    def jacobian(self, x):
        pairs = zip(self._blocks(x), self._patterns, strict=True)
        return np.concatenate(
            [
                np.ravel(block[pattern] if sparse.issparse(block) else block)
                for block, pattern in pairs
            ]
        )

    def _values(self, x):
        return [
            c.A @ x if isinstance(c, LinearConstraint) else c.fun(x)
            for c in self._call["constraints"]
        ]

    def _blocks(self, x):
        return [
            c.A if isinstance(c, LinearConstraint) else c.jac(x) for c in self._call["constraints"]
        ]

    def _lagrangian(self, x, multipliers, weight):
        parts = zip(
            self._call["constraints"], np.split(multipliers, np.cumsum(self.sizes)), strict=False
        )
        return sparse.csr_matrix(
            sum(
                (c.hess(x, v) for c, v in parts if hasattr(c, "hess")),
                weight * self._call["hess"](x),
            )
        )


def solve(call):
    """Return IPOPT's answer; without Hessians it uses its limited-memory metric."""
    import cyipopt

    problem, n, bounds = _Problem(call), len(call["x0"]), call.get("bounds", Bounds())
    box = (np.broadcast_to(side, n) for side in (bounds.lb, bounds.ub))
    solver = cyipopt.Problem(n, problem.lower.size, problem, *box, problem.lower, problem.upper)
    for option in (("print_level", 0), ("sb", "yes"), ("max_iter", 1000)):
        solver.add_option(*option)
    x, info = solver.solve(call["x0"])
    return OptimizeResult(x=x, success=info["status"] in (0, 1))
