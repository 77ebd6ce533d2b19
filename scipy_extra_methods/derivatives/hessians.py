"""Second derivatives, in all the forms that trust-constr takes."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..arrays import Array
from ..evaluation.calls import Data
from ..evaluation.identity import digest
from ..evaluation.oracle import ValueOracle
from ..matrices import Matrix, as_matrix, dense, is_dense, suited
from ..problem.context import CENTRAL_STEP, FORWARD_STEP
from ..problem.limits import HESSIAN_COPIES, refuse_dense
from ..problem.model import Function
from .differences import differentiate

DENSEST = 2000  # variables; with more, a Hessian is used only if it comes as a matrix


class Hessians:
    """The part of the Lagrangian's Hessian that the user's call provides for."""

    def __init__(self, oracle: ValueOracle, keep_sparse: bool) -> None:
        self._oracle, self._keep_sparse, evaluator = oracle, keep_sparse, oracle.evaluator
        self.calls = [0] * len(evaluator.functions)
        self.given = [k for k, function in enumerate(evaluator.functions) if function.has_hessian]
        if oracle.n > DENSEST:
            self.given = [k for k in self.given if callable(evaluator.functions[k].hess)]
        self.complete = len(self.given) == len(self.calls)
        self.missing = ~oracle.context.plan.outputs_of(self.given)

    def of_lagrangian(self, x: Array, multipliers: Array, weight: float = 1.0) -> Matrix:
        """Return the sum of the given Hessians in ``weight * f + multipliers @ c``."""
        oracle, evaluator = self._oracle, self._oracle.evaluator
        weights, full = np.append(weight, oracle.rows.per_output(multipliers)), oracle.expand(x)
        total = None
        for k in self.given:
            if (v := weights[evaluator.cache.slices[k]]).any():
                self.calls[k] += 1
                function = evaluator.functions[k]
                if isinstance(function.hess, str):
                    part = self._differenced(k, full, v)
                else:
                    name = f"hess of {function.name}, weights {digest(v)}"
                    part = evaluator.at_model(name, partial(self._record, function, v), full)[
                        "hess"
                    ]
                part = part if self._keep_sparse else dense(part)
                if self.calls[k] == 1 and is_dense(part):
                    refuse_dense(oracle.n, 0, self._keep_sparse, HESSIAN_COPIES)
                alike = total is None or is_dense(total) == is_dense(part)
                total = (
                    part if total is None else total + part if alike else dense(total) + dense(part)
                )
        if total is None:
            return suited(sparse.csr_array((oracle.n, oracle.n)))
        total = oracle.restrict(oracle.restrict(total).T)
        total = (total + total.T) / 2
        return total if is_dense(total) else sparse.csr_array(total)

    def _record(self, function: Function, v: Array, x: Array) -> Data:
        return {"hess": self._one(function, x, v)}

    def _one(self, function: Function, x: Array, v: Array) -> Matrix:
        objective = function.name == "fun"
        name = "hess" if objective else f"The hess of {function.name}"
        if not objective:
            return _square(function.hess(x.copy(), v.copy()), x.size, name)
        if function.hess is not None:
            return v.item() * _square(function.hess(x.copy(), *function.args), x.size, name)
        products = [function.hessp(x.copy(), axis, *function.args) for axis in np.eye(x.size)]
        return v * _square([np.ravel(product) for product in products], x.size, "hessp")

    def _differenced(self, k: int, x: Array, v: Array) -> Array:
        oracle, evaluator = self._oracle, self._oracle.evaluator
        central = evaluator.functions[k].hess != "2-point"

        def gradient(point: Array) -> Array:
            if not np.isfinite(
                evaluator.outputs_at(point, oracle.context.guard)[evaluator.cache.slices[k]]
            ).all():
                return np.full(x.size, np.nan)
            return v @ evaluator.jacobian(point, (k,), False)[evaluator.cache.slices[k]]

        def gradients(points: Array) -> Array:
            return np.array([gradient(point) for point in points])

        steps, box = np.zeros(x.size), (oracle.problem.model.lower, oracle.problem.model.upper)
        steps[oracle.problem.variables.free] = oracle.context.scale.for_tests(
            x[oracle.problem.variables.free]
        )
        steps *= CENTRAL_STEP if central else FORWARD_STEP
        return np.nan_to_num(differentiate(gradients, x, gradient(x), steps, box, central).first)


def _square(value: Any, n: int, name: str) -> Matrix:
    matrix = as_matrix(value @ np.eye(n) if isinstance(value, LinearOperator) else value, name)
    if matrix.shape == (n, n):
        return matrix
    if not is_dense(matrix) or matrix.size != n * n or (n > 1 and matrix.ndim != 2):
        raise ValueError(f"{name} must give shape {(n, n)}, but gave {matrix.shape}.")
    return matrix.reshape(n, n)
