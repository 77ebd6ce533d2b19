"""The user's problem after translation, and the reading of what its functions return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, Mask


def as_floats(value: Any, name: str) -> Array:
    """Return a float64 copy of an array-like; `name` is blamed if it holds anything else."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy()
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
    except ValueError:  # a list that mixes scalars and arrays
        return np.concatenate([as_floats(item, name).ravel() for item in value])
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind == "O" and all(hasattr(item, "__float__") for item in array.flat):
        return np.array([as_floats(float(item), name) for item in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be real numbers, not {value!r:.60}.")
    return array.astype(float)


@dataclass(frozen=True)
class Function:
    """The objective or a nonlinear constraint."""

    name: str  # as the user would write it: "fun", "constraints[2]"
    fun: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()

    def values(self, x: Array) -> Array:
        """Call the function on a copy of x."""
        return as_floats(self.fun(x.copy(), *self.args), f"The values of {self.name}").ravel()

    def jacobian(self, x: Array, rows: int) -> Array:
        """Call the derivative on a copy of x; the result has shape (rows, n)."""
        assert self.jac is not None
        name = "jac" if self.name == "fun" else f"The jac of {self.name}"
        matrix = as_floats(self.jac(x.copy(), *self.args), name)
        shape = (rows, x.size)
        if matrix.shape == shape:
            return matrix
        if matrix.size != rows * x.size or (min(shape) > 1 and matrix.ndim > 1):
            wanted = shape[1:] if self.name == "fun" else shape
            raise ValueError(f"{name} must return shape {wanted}, but returned {matrix.shape}.")
        return matrix.reshape(shape)


@dataclass(frozen=True)
class Constraint:
    """``lower <= body(x) <= upper``; the limits broadcast once the number of rows is known."""

    name: str
    body: Function | Array  # a matrix if the constraint is linear
    lower: Array
    upper: Array
    keep_feasible: Mask
    central: bool = False  # central differences were asked for
    relative_step: Array | None = None

    @property
    def size(self) -> int:
        """The number of rows of a linear constraint."""
        assert not isinstance(self.body, Function)
        return int(self.body.shape[0])


@dataclass(frozen=True)
class Model:
    """Everything that the user's call says about the problem."""

    objective: Function
    constraints: tuple[Constraint, ...]
    x0: Array
    lower: Array
    upper: Array
    has_bounds: bool
