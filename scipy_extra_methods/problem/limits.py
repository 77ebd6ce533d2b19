"""Refusing a problem that cannot fit into the machine's memory."""

import os
from dataclasses import dataclass

from .model import Function, Model

# Dense Jacobians that a run holds at once: those of recent iterates, and working copies.
COPIES = 20


@dataclass(frozen=True)
class Needs:
    """How a method uses a problem."""

    stays_inside: bool = False  # it moves the start onto the linear rows before any call
    may_be_sparse: bool = False
    has_models: bool = False  # it keeps a dense Hessian for each output


def physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")


def refuse_if_too_large(model: Model, sizes: list[int], needs: Needs) -> None:
    """Raise `MemoryError` if the dense arrays that a run needs could not fit.

    `sizes` holds the number of values of each nonlinear constraint, as far as that is known.
    """
    n, functions = (
        model.x0.size,
        [c.body for c in model.constraints if isinstance(c.body, Function)],
    )
    if needs.may_be_sparse:
        rows = sum(
            size
            for size, f in zip(sizes, functions, strict=False)
            if f.jac is None and f.sparsity is None
        )
        advice = "Give each large constraint a sparse `jac`, or `finite_diff_jac_sparsity`."
    else:
        rows = sum(sizes) + sum(
            c.size for c in model.constraints if not isinstance(c.body, Function)
        )
        advice = "Use method=sqp with sparse Jacobians."
    entries = COPIES * rows * n + needs.has_models * (4 * sum(sizes) + 50) * n**2
    if entries > 2**24 and 8 * entries > physical_memory():
        raise MemoryError(
            f"With {n} variables and {rows} dense rows this method needs about "
            f"{8 * entries / 2**30:.0f} GiB, and the machine has "
            f"{physical_memory() / 2**30:.0f}. {advice}"
        )
