"""Each diagnosis, on evidence where it applies and on evidence where it does not."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_extra_methods import SemiInfiniteConstraint, sqp
from scipy_extra_methods.evaluation.evaluator import Evaluator
from scipy_extra_methods.evaluation.gateway import Gateway
from scipy_extra_methods.interface.translate import translate
from scipy_extra_methods.methods.direct.examination import Findings
from scipy_extra_methods.methods.iterate import Iterate, Mixture
from scipy_extra_methods.methods.protocol import FirstSlopes, NoiseSuspected
from scipy_extra_methods.problem.context import Noise
from scipy_extra_methods.run.start import first_point, open_run
from scipy_extra_methods.run.table import TABLE
from scipy_extra_methods.termination import diagnoses
from scipy_extra_methods.termination.evidence import Diagnosis, Event
from scipy_extra_methods.termination.feasibility import Conflict
from scipy_extra_methods.termination.shapes import PROFILE

STEP, CANDIDATE, STALL, CRAWL = Event
SOLUTION, ASIDE, OUTSIDE = [1.0, 0.0], [0.5, 0.5], [3.0, 0.0]
MINIMUM = Findings(1.0, 1e-6, 0.0, 2.0, 2.0, 2.0, 0.0, predicted=0.0)
KINK = Mixture(np.zeros(2), np.ones(2), examined=True)
ON_GRID = SemiInfiniteConstraint(lambda x, t: x[0] * t, -np.inf, 9, (0, 1), cells=1)
CONFLICT = Conflict(np.array([0]), np.ones(1))


def at(x, event=CANDIDATE, **changes):
    """Return evidence for min (x0 - 2)**2 + x1**2 with x0 <= 1, whose multiplier is 2.

    The changes are to the problem, the options, the iterate or the evidence. Points among them
    are lists.
    """
    calls, take = [], changes.pop
    plain = take("fun", lambda x: (x[0] - 2) ** 2 + x[1] ** 2)
    jac = take("jac", lambda x: 2 * (x - [2, 0]))
    rows = [take("row", LinearConstraint([1, 0], ub=1)), *take("more", [])]
    fun = lambda x: calls.append(x) or plain(x)
    x0, bounds = take("x0", [0.5, 1]), take("bounds", None)
    model = translate(fun, x0, (), (jac, None, None), bounds, rows)
    settings = sqp._settings(**take("options", {}))
    evaluator = Evaluator(model, Gateway(len(model.functions), settings, None, None))
    run = open_run(model, settings, sqp._algorithm, evaluator)
    with np.errstate(all="ignore"):
        first_point(run)
    if noise := take("noise", 0):
        levels = np.full(run.context.noise.size, noise)
        run.context = replace(
            run.context, measured=Noise(levels, np.array(take("measured_at", run.x0)), 0.0)
        )
    if "typical" in changes:
        run.context = replace(run.context, scale=run.context.scale.revised(take("typical")))
    point = lambda x: run.oracle.linearize(run.oracle.evaluate(np.array(x, float)))
    multipliers = np.eye(1, run.problem.rows.count)[0] * 2
    for y in [*take("neighbours", []), x]:
        run.observe(
            Iterate(point(y), multipliers, np.zeros(2), 0.0, mixture=changes.get("mixture"))
        )
    take("mixture", None)
    changes = {key: point(v) if isinstance(v, list) else v for key, v in changes.items()}
    if "trial" in changes:
        changes["trials"] = (
            replace(trial := changes.pop("trial"), f=trial.f + changes.pop("error", 0)),
        )
    evidence = replace(run.evidence(event), **changes)
    calls.clear()
    return evidence, calls


def polled(x=SOLUTION, findings=MINIMUM, **changes):
    return dict(x=x, event=STALL, iterate=None, polled=True, findings=findings) | changes


SOLVED, STALLED = dict(x=SOLUTION), dict(x=ASIDE, event=STALL)
DIFFERENCED = SOLVED | dict(jac=None, neighbours=[[1, 0.1]])
TARGET = dict(x=ASIDE, event=STEP, options={"f_target": 3})
FALLING = dict(event=STEP, outgrown=True, fun=lambda x: x[0], jac=lambda x: [1, 0])
UNBOUNDED, ESCAPED = FALLING | dict(x=[-1e16, 0]), FALLING | dict(x=[1e16, 0])
TEXTBOOK = dict(options={"textbook": True})
NO_FEASIBLE = dict(x=OUTSIDE, event=STALL, best=OUTSIDE)
CONFLICTING = NO_FEASIBLE | dict(conflict=CONFLICT)
WIDE = SimpleNamespace(variables=SimpleNamespace(n=100))
CURVED = dict(row=NonlinearConstraint(lambda x: x[0], -np.inf, 1))


def shaped(second_differences):
    return STALLED | dict(profile=np.c_[second_differences, np.zeros(PROFILE.size)])


SMOOTH, KINKED = shaped(PROFILE**2), shaped(PROFILE)
STEPPED, CLIFF = shaped(1e-6 + PROFILE**2), shaped(1 + PROFILE**2)
ON_BOUND = STALLED | dict(bounds=[(0.5, 9), (-9, 9)], noise=1e-3, measured_at=ASIDE)

# For each diagnosis: evidence where it applies, and then evidence where it does not.
CASES = {
    "slopes_seen": (SOLVED | dict(request=FirstSlopes(None, None)), SOLVED),
    "noise_suspected": (SOLVED | dict(request=NoiseSuspected(None, None)), SOLVED),
    "target_reached": (TARGET, TARGET | dict(x=OUTSIDE)),
    "target_on_grid": (TARGET | dict(more=[ON_GRID]), TARGET),
    "far_and_infeasible": (ESCAPED, UNBOUNDED),
    "unbounded": (UNBOUNDED, ESCAPED),
    "ran_off": (FALLING | dict(x=[1e31, 0]), ESCAPED),
    "misled_to_infinity": (UNBOUNDED, UNBOUNDED | dict(jac=None)),
    "outgrown": (FALLING | dict(x=[-1e7, 0]), UNBOUNDED),
    "curvature_unknown": (dict(x=[1, 1e-3]), dict(x=[1, 1e-3], neighbours=[[1, 0.1]])),
    "unfinished": (
        dict(x=[1, 1e-3], neighbours=[[1, 0.1]]),
        dict(x=[1, 1e-9], neighbours=[[1, 0.1]]),
    ),
    "no_first_step": (STALLED | dict(iterate=None), STALLED),
    "noise_outdated": (polled(noise=1e-3), polled()),
    "offset_suspected": (dict(x=[1, 1e5]), dict(x=[1, 1e5], options={"x_scale": np.ones(1)})),
    "start_too_large": (polled(x0=[-1e4, 1]), polled()),
    "poll_unexamined": (polled(), SOLVED),
    "stalled_on_differences": (STALLED | dict(jac=None), STALLED),
    "stall_unexplained": (STALLED, SOLVED | dict(event=STALL)),
    "stalled_on_noise": (STALLED, STALLED | dict(jac=None)),
    "stalled_off_rows": (dict(x=[1 + 1e-6, 0], event=STALL), dict(x=OUTSIDE, event=STALL)),
    "coarse_differences": (
        DIFFERENCED | dict(fun=lambda x: 1e5 + (x[0] - 2) ** 2 + x[1] ** 2),
        DIFFERENCED,
    ),
    "model_unchecked": (DIFFERENCED, SOLVED),
    "differences_refuted": (
        DIFFERENCED | dict(trial=[1, 1e-5], error=1e-5),
        DIFFERENCED | dict(trial=[1, 1e-5]),
    ),
    "derivatives_unchecked": (SOLVED, DIFFERENCED),
    "degeneracy_unchecked": (SOLVED | dict(noise=1e-12), SOLVED),
    "derivatives_suspected": (STALLED, SOLVED | dict(event=STALL)),
    "stalled_after_progress": (STALLED, STALLED | dict(x0=ASIDE)),
    "suspicion_outlived": (
        STALLED | dict(suspected_at=[0.0, 1.0]),
        STALLED | dict(suspected_at=ASIDE),
    ),
    "poll_refuted": (polled(findings=replace(MINIMUM, predicted=0.1)), polled()),
    "poll_unconfirmed": (polled(findings=replace(MINIMUM, kinked=True)), polled()),
    "poll_on_kink": (
        polled(findings=replace(MINIMUM, kinked=True)),
        polled(findings=replace(MINIMUM, kinked=True, repeated=True)),
    ),
    "poll_stuck": (polled(findings=replace(MINIMUM, predicted=0.1)), polled()),
    "singular_bound_suspected": (ON_BOUND, ON_BOUND | dict(bounds=None)),
    "shape_unknown": (STALLED, STALLED | TEXTBOOK),
    "at_jump": (STEPPED, CLIFF),
    "rough": (STEPPED, KINKED),
    "kinked": (KINKED, SMOOTH),
    "crawls_smoothly": (SMOOTH | dict(event=CRAWL), SMOOTH),
    "noise_given": (STALLED | dict(options={"noise": 1e-3}), STALLED),
    "kink_suspected": (SMOOTH, STEPPED),
    "tiny_scale_suspected": (SOLVED | dict(typical=np.array([1, 1e-9])), SOLVED),
    "residual_excused": (SOLVED | dict(event=STALL), SOLVED),
    "too_many_pieces": (
        SOLVED | dict(mixture=replace(KINK, examined=False)),
        SOLVED | dict(mixture=KINK),
    ),
    "inertia_unknown": (SOLVED | dict(problem=WIDE), SOLVED),
    "saddle_possible": (SOLVED, SOLVED | dict(mixture=KINK)),
    "unranked": (SOLVED, SOLVED | TEXTBOOK),
    "better_point_seen": (STALLED | dict(best=SOLUTION), STALLED | dict(best=OUTSIDE)),
    "noisy_minimum": (polled(noise=1e-3), polled()),
    "solved_on_grid": (SOLVED | dict(more=[ON_GRID]), SOLVED),
    "solved": (
        SOLVED | dict(row_curvature=1.0),
        SOLVED | dict(row_curvature=1e12, neighbours=[[1, 0.1]]),
    ),
    "no_progress": (STALLED | dict(best=ASIDE), NO_FEASIBLE),
    "never_feasible": (NO_FEASIBLE, STALLED | dict(best=ASIDE)),
    "stalled_infeasible": (NO_FEASIBLE, CONFLICTING),
    "linear_conflict": (CONFLICTING, CONFLICTING | CURVED),
    "violation_saddle_possible": (CONFLICTING, NO_FEASIBLE),
    "infeasible": (CONFLICTING, NO_FEASIBLE),
}


@pytest.mark.parametrize("name", CASES)
def test_a_diagnosis_tells_its_cases_apart_and_calls_no_user_code(name):
    test = getattr(diagnoses, name)
    for case, expected in zip(CASES[name], (test, None), strict=True):
        evidence, calls = at(**case)
        assert test(evidence) is expected
        assert not calls


def test_every_diagnosis_has_cases_and_one_rule():
    names = [name for name, value in vars(diagnoses).items() if isinstance(value, Diagnosis)]
    assert sorted(names) == sorted(CASES) == sorted(rule.diagnosis.name for rule in TABLE)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_stationarity_is_free_of_the_objectives_unit(unit):
    problem = dict(
        fun=lambda x: unit * (1 + x[1] ** 2), jac=lambda x: unit * np.array([0, 2 * x[1]])
    )
    for y, expected in ((1e-9, True), (1e-5, False)):
        evidence, _ = at([0.5, y], neighbours=[[0.5, 0.1]], **problem)
        free = replace(evidence, iterate=replace(evidence.iterate, multipliers=np.zeros(1)))
        assert free.stationary is expected


@pytest.mark.parametrize(
    "changes", [dict(surrounded=False), dict(undercut=True), dict(row_curvature=1e10)]
)
def test_a_poll_needs_every_direction_and_sound_models(changes):
    assert not at(**polled(findings=replace(MINIMUM, **changes)))[0].solved
    assert at(**polled(findings=replace(MINIMUM, kinked=True, bracketed=True)))[0].solved
