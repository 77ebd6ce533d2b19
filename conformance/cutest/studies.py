"""The comparisons that the scoring run makes, and the targets that each must meet."""

from dataclasses import dataclass

from conformance.cutest.modes import MODES, Mode


@dataclass(frozen=True)
class Study:
    """One of our methods beside its peers, on one set of problems in one mode."""

    method: str
    mode_name: str
    subset: str
    peers: tuple[str, ...]  # ratios are to the first
    solved: int | None = None  # at least
    false: int | None = None  # the rest are at most
    evaluations: float | None = None
    own_time: float | None = None
    outside: int | None = None  # problems with a call beyond the bounds or the linear rows
    broken: int | None = None  # problems where the guarantee of feasible_directions failed

    @property
    def mode(self) -> Mode:
        return MODES[self.mode_name]

    @property
    def title(self) -> str:
        return f"{self.method}, {self.mode_name}, {self.subset}"


TIGHT = ("SLSQP-tight",)
DIRECT = ("COBYQA", "COBYLA")
STUDIES = (
    Study("sqp", "gradients", "all", (*TIGHT, "SLSQP", "Uno", "IPOPT"), 210, 0, 1.0),
    Study("sqp", "gradients", "HS small", TIGHT, own_time=2.0),
    Study("sqp", "rescaled", "all", ("SLSQP",), 195, 2),
    Study("sqp", "differences", "small", ("SLSQP",), 158, 0, 1.3),
    Study("auto", "differences", "small", ("SLSQP",), 164, 0, 1.3),
    Study("sqp", "hessians", "all", ("Uno", "IPOPT"), 212, 0, 1.1),
    Study("sqp", "noisy", "small", ("SLSQP",), 145, 2),
    Study("sqp", "wrong-sign", "small", ("SLSQP",), 148),  # solved, or the entry is named
    Study(
        "feasible_directions", "gradients", "inequality", (*TIGHT, "Uno"), 150, 0, 2, 4, broken=0
    ),
    Study("feasible_directions", "gradients", "all", TIGHT, 195, broken=0),
    Study("quasidifferentiable", "gradients", "all", TIGHT, 195, 0),
    Study("interior_point", "hessians", "all", ("IPOPT", "Uno"), 211, 0),
    Study("interior_point", "gradients", "all", ("IPOPT",)),
    Study("pattern_search", "black-box", "small linear", DIRECT, 50, 0, 0.5, 0.2, outside=0),
    Study("pattern_search", "black-box", "small", DIRECT, 125, 1, outside=0),
    Study("filter_frames", "black-box", "small", DIRECT, 163, 0, 0.5, 0.15),
    Study("filter_frames", "rough", "small", DIRECT, 155, 0),
    Study("filter_frames", "failing", "small", DIRECT, 146),  # 0.9 of its count without failures
    # The papers as written.
    Study("sqp:textbook=True", "gradients", "small", TIGHT),
    Study("feasible_directions:textbook=True", "gradients", "small", TIGHT),
    Study("quasidifferentiable:textbook=True", "gradients", "small no-equality", TIGHT, 73),
    Study("quasidifferentiable:textbook=True", "gradients", "small", TIGHT),
    Study("pattern_search:textbook=True", "black-box", "small linear", DIRECT[:1], 45),
    Study("pattern_search:textbook=True", "black-box", "small nonlinear", DIRECT[:1], 69),
    Study("filter_frames:textbook=True", "black-box", "small", DIRECT[:1]),
    # These problems are for validation: score a finished change there, and mend no miss alone.
    Study("sqp", "gradients", "further", (*TIGHT, "SLSQP")),
    Study("sqp", "differences", "further boxed", ("SLSQP",)),
    Study("filter_frames", "black-box", "further boxed", DIRECT),
    # Nothing was tuned on these starts.
    Study("sqp", "perturbed", "all", TIGHT),
    Study("feasible_directions", "perturbed", "all", TIGHT),
    Study("quasidifferentiable", "perturbed", "all", TIGHT),
    Study("pattern_search", "perturbed-black-box", "small linear", ()),
    Study("filter_frames", "perturbed-black-box", "small", ()),
)
