"""Versions of `float`, `math` and NumPy's constructors that accept traced values.

Given none, and in any thread that is not being traced, each acts as its original.
"""

import functools
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from .loans import Loan
from .tape import ZERO, Tape, current
from .traced import Traced, TracedArray, TracedValue, is_traced, lifted, nodes_of, on, plain

ALIKE = "exp expm1 exp2 log2 log10 log1p sqrt cbrt sin cos tan sinh cosh tanh fabs radians degrees"
INVERTED = "sin cos tan tan2 sinh cosh tanh"
OF_MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in [*ALIKE.split(), "isnan", "isinf", "isfinite"]},
    **{f"a{name}": getattr(np, f"arc{name}") for name in INVERTED.split()},
    **{name: getattr(special, name) for name in ("erf", "erfc", "gamma")},
    "lgamma": special.gammaln,
    "pow": np.power,
    "log": lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base),
    "hypot": lambda *sides: functools.reduce(np.hypot, sides),
    "dist": lambda p, q: np.sqrt(sum((a - b) ** 2 for a, b in zip(p, q, strict=True))),
    "fsum": sum,
}
CONVERTERS = ("array", "asarray", "asanyarray", "ascontiguousarray", "copy")
MAKERS = "zeros empty ones full eye identity diag zeros_like empty_like ones_like full_like"


def _scalar_type(original: Any) -> Any:
    """Return a stand-in for a type of real numbers, also as a dtype and in `isinstance`."""

    class Kind(type):
        def __call__(cls, *args: Any) -> Any:
            if cls.__mro__[1] is not original:  # a subclass that was defined during a loan
                return type.__call__(cls, *args)
            if (tape := current()) and len(args) == 1 and is_traced(args[0]):
                value = lifted(tape, args[0])
                return value.item() if original is float or not value.ndim else value
            return original(*args)

        def __instancecheck__(cls, item: Any) -> bool:
            usual = cls.__mro__[1] is original and isinstance(item, original | Traced)
            return usual or super().__instancecheck__(item)

        def __subclasscheck__(cls, other: type) -> bool:
            return issubclass(other, original)

        def __eq__(cls, other: object) -> bool:
            return other is cls or other is original

        def __hash__(cls) -> int:
            return hash(original)

    return Kind(original.__name__, (original,), {"dtype": np.dtype(float)})


def _of_math(original: Any, rule: Callable[..., Any]) -> Any:
    def stand_in(*args: Any) -> Any:
        if original is math.fsum:
            args = tuple(map(list, args))  # a generator could be read only once
        value = original(*plain(args))  # it raises outside its domain, as NumPy does not
        return rule(*args) if current() and is_traced(args) else value

    return functools.wraps(original)(stand_in)


def _of_numpy(original: Any) -> Any:
    """Return a constructor that keeps traced values, and if need be makes arrays to hold them."""
    name = original.__name__

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if not ((tape := current()) and args):
            return original(*args, **kwargs)
        if name in CONVERTERS and is_traced(args[0]):
            return _converted(tape, original, args, kwargs)
        if name.startswith("full") and len(args) == 2 and not kwargs and is_traced(args[1]):
            shape = args[0] if name == "full" else np.shape(args[0])
            return on(tape, np.full(shape, nodes_of(tape, args[1])))
        made = original(*args, **kwargs)
        fresh = type(made) is np.ndarray and made.base is None and made is not args[0]
        if not (tape.fills and fresh and made.dtype == float and made.ndim):
            return made
        blank = name.startswith(("zeros", "empty"))
        return TracedArray(tape, np.full(made.shape, ZERO) if blank else tape.constants(made))

    return functools.wraps(original)(stand_in)


def _converted(tape: Tape, original: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    dtype = args[1] if len(args) > 1 else kwargs.get("dtype")
    if original is not np.copy and dtype is not None and np.dtype(dtype) != float:
        return original(*args, **kwargs)
    options = {key: item for key, item in kwargs.items() if key not in ("dtype", "like")}
    nodes = original(nodes_of(tape, args[0]), **options)
    return (
        args[0] if isinstance(args[0], TracedValue) and nodes is args[0].nodes else on(tape, nodes)
    )


def _module(original: ModuleType, stand_ins: dict[str, Any]) -> ModuleType:
    module = ModuleType(original.__name__)
    vars(module).update(
        vars(original), **stand_ins, __getattr__=functools.partial(getattr, original)
    )
    return module


def _paired(original: ModuleType, stand_ins: dict[str, Any]) -> dict[int, Any]:
    """Map the identities of a module and of its members, lent or not, to their stand-ins."""
    pairs = [(getattr(original, name), new) for name, new in stand_ins.items()]
    pairs.append((original, _module(original, stand_ins)))
    return {id(key): new for old, new in pairs for key in (old, new)}


FLOAT = _scalar_type(float)
STAND_INS = _paired(
    math, {k: _of_math(getattr(math, k), rule) for k, rule in OF_MATH.items() if hasattr(math, k)}
) | _paired(
    np,
    {name: _of_numpy(getattr(np, name)) for name in (*CONVERTERS, *MAKERS.split())}
    | {"float64": _scalar_type(np.float64)},
)


def loans_to(namespace: dict[str, Any]) -> Iterator[Loan]:
    """Yield the stand-ins for whatever a module has imported, under any name."""
    if namespace.get("float", FLOAT) is FLOAT:
        yield Loan(namespace, "float", FLOAT)
    for name, item in list(namespace.items()):
        if id(item) in STAND_INS:
            yield Loan(namespace, name, STAND_INS[id(item)])
