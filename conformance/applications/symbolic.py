"""Exact sparse derivatives of the models, and IPOPT, both through CasADi."""

import casadi
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint


class Scalar:
    """A CasADi scalar that NumPy keeps as one entry of an object array."""

    def __init__(self, sx):
        self.sx = sx


def _lifted(name):
    def method(self, *others):
        if any(isinstance(other, np.ndarray) for other in others):
            return NotImplemented
        operands = (other.sx if isinstance(other, Scalar) else float(other) for other in others)
        return Scalar(getattr(self.sx, name)(*operands))

    return method


_BINARY = [f"__{r}{name}__" for name in ("add", "sub", "mul", "truediv", "pow") for r in ("", "r")]
for _name in (*_BINARY, "__neg__", "sin", "cos", "tan", "exp", "log", "sqrt"):
    setattr(Scalar, _name, _lifted(_name))


def expressions(call):
    """Return x, the objective and a list of the constraints as CasADi expressions."""
    x = casadi.SX.sym("x", len(call["x0"]))
    entries = np.array([Scalar(entry) for entry in casadi.vertsplit(x)], object)
    column = lambda values: casadi.vertcat(*(getattr(v, "sx", v) for v in np.ravel(values)))
    return x, column(call["fun"](entries)), [column(c.fun(entries)) for c in call["constraints"]]


def compiled(inputs, output, flat=False):
    """Return a NumPy function for an expression, with a sparse or a `flat` result."""
    output = casadi.densify(output) if flat else output
    buffer, run = casadi.Function("f", inputs, [output]).buffer()
    starts, rows = map(np.array, output.sparsity().get_ccs())

    def call(*arguments):
        arguments = [np.ascontiguousarray(argument, float) for argument in arguments]
        data = np.empty(output.nnz())
        for k, argument in enumerate(arguments):
            buffer.set_arg(k, memoryview(argument))
        buffer.set_res(0, memoryview(data))
        run()
        return data if flat else sparse.csc_array((data, rows, starts), output.shape).tocsr()

    return call


def with_derivatives(call, second, dense):
    """Return the call with Jacobians, `dense` for SLSQP, and with Hessians if `second`."""
    x, f, bodies = expressions(call)
    call = call | dict(jac=compiled([x], casadi.gradient(f, x), flat=True))
    if second:
        call["hess"] = compiled([x], casadi.hessian(f, x)[0])
    constraints = []
    for c, body in zip(call["constraints"], bodies, strict=True):
        jac, v = compiled([x], casadi.jacobian(body, x)), casadi.SX.sym("v", body.numel())
        given = dict(jac=(lambda z, jac=jac: jac(z).toarray()) if dense else jac)
        if second:
            given["hess"] = compiled([x, v], casadi.hessian(casadi.dot(v, body), x)[0])
        constraints.append(NonlinearConstraint(c.fun, c.lb, c.ub, **given))
    return call | dict(constraints=constraints)


def ipopt(call, symbols, **options):
    """Return a function that runs IPOPT, and gives the fields of an `OptimizeResult`."""
    x, f, bodies = symbols
    options = dict(ipopt=dict(print_level=0, sb="yes", **options), print_time=False)
    solver = casadi.nlpsol("s", "ipopt", dict(x=x, f=f, g=casadi.vertcat(*bodies)), options)
    pairs, bounds = (
        list(zip(call["constraints"], bodies, strict=True)),
        call.get("bounds", Bounds()),
    )
    lbg, ubg = (
        np.concatenate([[], *(np.broadcast_to(getattr(c, side), g.numel()) for c, g in pairs)])
        for side in ("lb", "ub")
    )

    def solve():
        found = solver(x0=call["x0"], lbx=bounds.lb, ubx=bounds.ub, lbg=lbg, ubg=ubg)
        stats = solver.stats()
        return dict(
            x=found["x"].full().ravel(),
            success=stats["success"],
            nit=stats["iter_count"],
            nfev=stats["n_call_nlp_f"],
            message=stats["return_status"],
        )

    return solve
