"""The direction at a point with kinks, for `quasidifferentiable` and the bundle method."""
