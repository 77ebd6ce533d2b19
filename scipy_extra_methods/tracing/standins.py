"""Versions of `float`, `max`, `min`, `math` and NumPy's constructors that accept traced values.

Given none, and in any thread that is not being traced, each acts as its original.
"""

import functools
import math
import sys
from collections.abc import Callable, Container, Iterator
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from .kinks import larger, smaller
from .loans import Loan, Place
from .tape import ZERO, Tape, current
from .traced import (
    NUMBERS,
    Traced,
    TracedArray,
    TracedValue,
    is_traced,
    lifted,
    nodes_of,
    on,
    plain,
)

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
REDUCTIONS = "max amax min amin sum mean prod"
MAKERS = (
    "zeros empty ones full eye identity diag zeros_like empty_like ones_like full_like "
    "repeat concatenate hstack vstack append"
)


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


def _extreme(original: Any, rule: Callable[..., Any], pair: Callable[..., Any]) -> Any:
    """Return a `max` or `min` that makes one kink, where the original would compare in turn."""

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if not ((tape := current()) and args) or kwargs:
            return original(*args, **kwargs)
        items = list(args[0] if len(args) == 1 else args)
        scalars = all(type(item) is Traced or type(item) in NUMBERS for item in items)
        # Which entry wins beside a NaN depends on their order.
        ours = scalars and {item.tape for item in items if type(item) is Traced} == {tape}
        if ours and not any(map(math.isnan, plain(items))):
            return pair(*items) if len(items) == 2 else rule(lifted(tape, items))
        return original(items)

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


def _of_lists(original: Any) -> Any:
    """Return a reduction that takes a list of traced arrays as one, and not as many objects."""

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if (tape := current()) and args and isinstance(args[0], list | tuple):
            args = lifted(tape, args[0]), *args[1:]
        return original(*args, **kwargs)

    return functools.wraps(original)(stand_in)


def _with_reduce(ufunc: Any) -> Any:
    """Return a ufunc whose `reduce` does the same."""
    stand_in: Any = functools.partial(ufunc)
    vars(stand_in).update({name: getattr(ufunc, name) for name in dir(ufunc) if name[0] != "_"})
    stand_in.__name__, stand_in.reduce = ufunc.__name__, _of_lists(ufunc.reduce)
    return stand_in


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


BUILTINS = {
    "float": _scalar_type(float),
    "max": _extreme(max, np.max, larger),
    "min": _extreme(min, np.min, smaller),
}
STAND_INS = _paired(
    math, {k: _of_math(getattr(math, k), rule) for k, rule in OF_MATH.items() if hasattr(math, k)}
) | _paired(
    np,
    {name: _of_numpy(getattr(np, name)) for name in (*CONVERTERS, *MAKERS.split())}
    | {name: _of_lists(getattr(np, name)) for name in REDUCTIONS.split()}
    | {name: _with_reduce(getattr(np, name)) for name in ("maximum", "minimum")}
    | {"float64": _scalar_type(np.float64)},
)


def loans_to(namespace: dict[str, Any]) -> Iterator[Loan]:
    """Yield the stand-ins for whatever a module has imported, under any name."""
    for name, stand_in in BUILTINS.items():
        if namespace.get(name, stand_in) is stand_in:
            yield Loan(Place(namespace, name), stand_in)
    for name, item in list(namespace.items()):
        if id(item) in STAND_INS:
            yield Loan(Place(namespace, name), STAND_INS[id(item)])


def loans_within_modules(namespaces: Container[int]) -> Iterator[Loan]:
    """Yield stand-ins for the members of NumPy and `math`, for code that imports those locally.

    They serve only the code of some namespaces, since every module now finds them.
    """

    def selective(original: Any) -> Any:
        def stand_in(*args: Any, **kwargs: Any) -> Any:
            served = id(sys._getframe(1).f_globals) in namespaces
            return (STAND_INS[id(original)] if served else original)(*args, **kwargs)

        return functools.wraps(original)(stand_in)

    for module, names in ((math, OF_MATH), (np, (*CONVERTERS, *MAKERS.split()))):
        for name in names:
            if id(member := getattr(module, name, None)) in STAND_INS:
                yield Loan(Place(vars(module), name), selective(member))
