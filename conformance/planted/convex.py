"""Convex problems, built from a point and multipliers that meet the KKT conditions.

A problem is made in natural units z, where everything is of order one. It is then disguised by
twists, and judged in z.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

KINDS = ["qp", "qcqp", "entropy", "lp"] * 2 + ["infeasible", "unbounded"]
TWISTS = [
    "degenerate",
    "redundant",
    "x_units",
    "row_units",
    "f_units",
    "f_offset",
    "x_offset",
    "dicts",
    "flat_start",
    "zero_start",
]
GAP, VIOLATION = 1e-4, 1e-5  # a success beyond these, in natural units, is false
NEAR = 1e-7  # a failure this near the answer is counted apart


class Convex:
    """min q(z) subject to lo <= A z <= hi, balls |B (z - c)|^2 <= r, and lower <= z <= upper."""

    def __init__(self, seed, max_n=60):
        self.rng = rng = np.random.default_rng(seed)
        self.seed, self.kind = seed, KINDS[rng.integers(len(KINDS))]
        self.n = n = round(np.exp(rng.uniform(np.log(2), np.log(max_n))))
        self.twists = [twist for twist in TWISTS if rng.random() < 0.3]
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        self.H, self.rows, self.balls = np.zeros((n, n)), [], []
        self._unbounded() if self.kind == "unbounded" else self._solvable()
        if self.kind == "infeasible":
            self._conflict()
        if "redundant" in self.twists:
            self._repeat_rows()
        self._disguise()

    def _multiplier(self):
        weak = "degenerate" in self.twists and self.rng.random() < 0.4
        return 0.0 if weak else self.rng.uniform(0.2, 2)

    def _solvable(self):
        rng, n, entropy = self.rng, self.n, self.kind == "entropy"
        self.z = z = rng.uniform(0.05, 2, n) if entropy else rng.normal(size=n)
        self.w, pull = rng.normal(size=n), np.zeros(n)  # w leads from z into the interior
        for j in range(n):
            draw = rng.random()
            if entropy:
                self.lower[j] = 0
            elif draw < 0.15:
                self.lower[j], self.w[j], pull[j] = z[j], abs(self.w[j]), -self._multiplier()
            elif draw < 0.25:
                self.upper[j], self.w[j], pull[j] = z[j], -abs(self.w[j]), self._multiplier()
            elif draw < 0.6:
                self.lower[j], self.upper[j] = (
                    z[j] - rng.uniform(0.5, 5),
                    z[j] + rng.uniform(0.5, 5),
                )
        for _ in range(rng.integers(n // 3 + 1)):
            a = self._normal()
            a -= self.w * (a @ self.w) / (self.w @ self.w)
            self.rows.append((a, a @ z, a @ z))
            pull += rng.normal() * a
        crowded = self.kind == "lp" or "degenerate" in self.twists
        for _ in range(rng.integers(n // 2, n + 3) if crowded else rng.integers(n // 2 + 1)):
            a = self._normal()
            self.rows.append((a, -np.inf, a @ z))
            pull += self._multiplier() * a
        for _ in range(rng.integers(n + 1)):
            a = self._normal()
            self.rows.append((a, -np.inf, a @ z + rng.uniform(0.1, 3)))
        for _ in range(rng.integers(1, 5) if self.kind == "qcqp" else 0):
            B, a, active = np.diag(rng.uniform(0.5, 2, n)), self._normal(), rng.random() < 0.7
            u = np.linalg.solve(B.T @ B, a)  # the gradient at z is 2 a
            self.balls.append((B, z - u, u @ a + (0 if active else rng.uniform(0.1, 2))))
            pull += 2 * a * (self._multiplier() if active else 0)
        if self.kind in ("qp", "qcqp", "infeasible"):
            Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
            curvatures = 10 ** rng.uniform(-rng.choice([1, 3]), 0.5, n)
            curvatures[: n // 3 * ("degenerate" in self.twists)] = 0
            self.H = Q * curvatures @ Q.T
        self.g = -pull - self.H @ z - (np.log(z) + 1 if entropy else 0)
        self.best = self.q(z)
        self.z0 = np.clip(z + rng.normal(size=n) * rng.choice([0.3, 3]), self.lower, self.upper)
        if entropy:
            self.z0 = rng.uniform(0.1, 2, n)
        # The objective's own minimum, where its gradient is rounding.
        if "flat_start" in self.twists and self.kind != "lp":
            free = (
                np.exp(-1 - self.g) if entropy else -np.linalg.lstsq(self.H, self.g, rcond=None)[0]
            )
            if np.abs(free).max() < 100:
                self.z0 = np.clip(free, self.lower, self.upper)

    def _normal(self):
        a = self.rng.normal(size=self.n)
        return -np.sign(a @ self.w) * a / np.linalg.norm(a)

    def _conflict(self):
        rng, n, gap = self.rng, self.n, self.rng.choice([0.01, 1.0])
        if rng.random() < 0.5:  # Farkas: the rows add up to 0 <= -gap
            A = rng.normal(size=(rng.integers(1, min(n, 5) + 1), n)) / n**0.5
            b = A @ self.z
            self.rows += [(a, -np.inf, v) for a, v in zip(A, b, strict=True)]
            self.rows.append((-A.sum(0), -np.inf, -b.sum() - gap))
        else:  # two balls that do not meet
            a = self._normal()
            self.balls += [(np.eye(n), self.z + side * (1 + gap) * a, 1.0) for side in (1, -1)]

    def _unbounded(self):
        rng, n = self.rng, self.n
        self.z, self.w = rng.normal(size=n), rng.normal(size=n)
        d = self.w = self.w / np.linalg.norm(self.w)  # a feasible ray along which q falls
        across = np.eye(n) - np.outer(d, d)
        for _ in range(rng.integers(n + 1)):
            a = self._normal()
            self.rows.append((a, -np.inf, a @ self.z + rng.uniform(0, 1)))
        for _ in range(rng.integers(n // 3 + 1)):
            a = across @ self._normal()
            self.rows.append((a, a @ self.z, a @ self.z))
        behind = rng.random(n) < 0.3
        self.lower[behind & (d > 0)] = self.z[behind & (d > 0)] - 1
        self.upper[behind & (d < 0)] = self.z[behind & (d < 0)] + 1
        self.H = across * (rng.random() < 0.5)
        self.g, self.best = across @ rng.normal(size=n) / n**0.5 - d, -np.inf
        self.z0 = np.clip(self.z + rng.normal(size=n), self.lower, self.upper)

    def _repeat_rows(self):
        rows, equal = list(self.rows), [row for row in self.rows if row[1] == row[2]]
        self.rows += [(3 * a, 3 * lo, 3 * hi) for a, lo, hi in rows if self.rng.random() < 0.3]
        self.rows += [tuple(map(sum, zip(*equal, strict=True)))] if len(equal) > 1 else []
        self.rows.append((np.zeros(self.n), -np.inf, self.rng.choice([0.0, 1.0])))

    def _disguise(self):
        """x = shift + units z; f = size (q + offset); each row has a unit too."""
        rng, n, has = self.rng, self.n, self.twists.__contains__
        self.units = 10 ** (rng.uniform(-4, 4, n) * has("x_units"))
        self.shift = self.units * rng.choice([0, 1e2, 1e4], n) * has("x_offset")
        if has("zero_start") and self.kind != "entropy":  # then x0 says nothing of the units
            self.shift = -self.units * self.z0
        self.size = 10 ** (rng.uniform(-8, 8) * has("f_units"))
        self.offset = rng.choice([1e2, -1e4, 1e6]) * has("f_offset")
        self.row_units = 10 ** (rng.uniform(-4, 4, len(self.rows)) * has("row_units"))
        self.ball_units = 10 ** (rng.uniform(-4, 4, len(self.balls)) * has("row_units"))

    def natural(self, x):
        return (x - self.shift) / self.units

    def q(self, z):
        value = 0.5 * z @ (self.H @ z) + self.g @ z
        return value + np.sum(z * np.log(z + 1e-300)) if self.kind == "entropy" else value

    def violation(self, z):
        parts = [max(lo - a @ z, a @ z - hi) for a, lo, hi in self.rows]
        parts += [np.sum((B @ (z - c)) ** 2) - r for B, c, r in self.balls]
        return max([0.0, *parts, *(self.lower - z), *(z - self.upper)])

    def arguments(self, mode):
        """Return the keywords of `minimize`."""
        u, natural, entropy = self.units, self.natural, self.kind == "entropy"
        given = {"none": (), "jac": ("jac",), "hess": ("jac", "hess")}[mode]

        def jac(x):
            z = natural(x)
            return (
                self.size * (self.H @ z + self.g + (np.log(z + 1e-300) + 1 if entropy else 0)) / u
            )

        def hess(x):
            H = self.H + np.diag(1 / (natural(x) + 1e-100)) if entropy else self.H
            return self.size * H / np.outer(u, u)

        def ball(B, c, r, k):
            parts = {
                "jac": lambda x: 2 * k * (B.T @ B @ (natural(x) - c) / u)[None],
                "hess": lambda x, v: 2 * k * v[0] * B.T @ B / np.outer(u, u),
            }
            fun = lambda x: k * np.sum((B @ (natural(x) - c)) ** 2)
            return NonlinearConstraint(fun, -np.inf, k * r, **{key: parts[key] for key in given})

        def row(a, lo, hi, k):
            item = {
                "type": "eq" if lo == hi else "ineq",
                "fun": lambda x: k * (hi - a @ natural(x)),
            }
            return item | ({"jac": lambda x: -k * a / u} if given else {})

        constraints = [ball(*item, k) for item, k in zip(self.balls, self.ball_units, strict=True)]
        if "dicts" in self.twists and mode != "hess":
            constraints += [
                row(*item, k) for item, k in zip(self.rows, self.row_units, strict=True)
            ]
        elif self.rows:
            (A, lo, hi), k = map(np.array, zip(*self.rows, strict=True)), self.row_units
            moved = A / u @ self.shift
            constraints.append(
                LinearConstraint(k[:, None] * A / u, k * (lo + moved), k * (hi + moved))
            )
        return {
            "fun": lambda x: self.size * (self.q(natural(x)) + self.offset),
            "x0": self.shift + u * self.z0,
            "bounds": Bounds(self.shift + u * self.lower, self.shift + u * self.upper),
            "constraints": constraints,
            **{key: {"jac": jac, "hess": hess}[key] for key in given},
        }

    def judge(self, result):
        """Return a verdict, the gap in the objective and the violation."""
        z, status = self.natural(result.x), getattr(result.status, "name", "")
        violation, solvable = self.violation(z), self.kind not in ("infeasible", "unbounded")
        gap = (self.q(z) - self.best) / max(1, abs(self.best)) if solvable else np.nan
        allowed = GAP + 1e-7 * abs(self.offset)  # the default tol is relative to |f|
        if result.success:
            verdict = "right" if gap <= allowed and violation <= VIOLATION else "false_success"
        elif status in ("INFEASIBLE", "UNBOUNDED"):
            verdict = "right" if status.lower() == self.kind else f"wrong_{status.lower()}"
        elif status == "TIME_LIMIT":
            verdict = "out_of_time"
        elif not solvable:
            verdict = f"missed_{self.kind}"
        else:
            verdict = "failure_at_answer" if gap <= NEAR and violation <= NEAR else "false_failure"
        return verdict, gap, violation
