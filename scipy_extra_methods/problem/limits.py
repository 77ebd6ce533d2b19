"""Refusing a problem that cannot fit into memory."""

from dataclasses import dataclass

from ..matrices import is_dense
from .memory import available_memory
from .model import Function, Model

# Dense Jacobians that a run holds at once: those of recent iterates, and working copies.
COPIES = 30
HESSIAN_COPIES = 10  # to make a dense one convex, scale it and factorise it
SURELY_FITS = 2**24  # bytes


@dataclass(frozen=True)
class Needs:
    """How a method uses a problem."""

    stays_inside: bool = False  # it moves the start onto the linear rows before any call
    may_be_sparse: bool = False
    has_models: bool = False  # it keeps a dense Hessian for each output


def refuse_if_too_large(model: Model, sizes: list[int], needs: Needs) -> None:
    """Raise `MemoryError` if the dense arrays that a run needs could not fit.

    `sizes` holds the number of values of each nonlinear constraint, as far as that is known.
    """
    n, bodies = model.x0.size, [c.body for c in model.constraints]
    functions = [body for body in bodies if isinstance(body, Function)]
    matrices = [body for body in bodies if not isinstance(body, Function)]
    rows = sum(m.shape[0] for m in matrices if is_dense(m) or not needs.may_be_sparse)
    for size, function in zip(sizes, functions, strict=False):
        rows += size * (
            not needs.may_be_sparse or (function.jac is None and function.sparsity is None)
        )
    refuse_dense(n, rows, needs.may_be_sparse, needs.has_models * (4 * sum(sizes) + 50))


def refuse_dense(n: int, rows: int, may_be_sparse: bool, squares: int = 0) -> None:
    """Raise `MemoryError` if a run with so many dense rows and square matrices could not fit."""
    needed = 8 * (COPIES * rows * n + squares * n**2)
    available, whose = available_memory() if needed > SURELY_FITS else (needed, "")
    if needed > available:
        advice = (
            "Give large constraints and Hessians as sparse matrices, or `finite_diff_jac_sparsity`."
            if may_be_sparse
            else "Use method=sqp with sparse Jacobians."
        )
        raise MemoryError(
            f"With {n} variables and {rows} dense rows this method needs about "
            f"{needed / 2**30:,.2f} GiB, and {whose} {available / 2**30:,.2f}. {advice}"
        )
