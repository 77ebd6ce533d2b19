"""The public methods: one line registers each."""

from ..methods import feasible_directions as _feasible_directions
from ..methods import filter_frames as _filter_frames
from ..methods import interior_point as _interior_point
from ..methods import pattern_search as _pattern_search
from ..methods import quasidifferentiable as _quasidifferentiable
from ..methods import sqp as _sqp
from .auto import Auto
from .method import Method

auto = Auto()
sqp = Method("sqp", _sqp.ALGORITHM)
feasible_directions = Method("feasible_directions", _feasible_directions.ALGORITHM)
interior_point = Method("interior_point", _interior_point.ALGORITHM)
quasidifferentiable = Method("quasidifferentiable", _quasidifferentiable.ALGORITHM)
filter_frames = Method("filter_frames", _filter_frames.ALGORITHM)
pattern_search = Method("pattern_search", _pattern_search.ALGORITHM)
