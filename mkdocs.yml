site_name: scipy_extra_methods
theme: readthedocs
exclude_docs: "*.py"
nav:
  - index.md
  - moving.md
  - promises.md
  - stopping.md
  - Methods: [sqp.md, interior_point.md, feasible_directions.md, quasidifferentiable.md, pattern_search.md, filter_frames.md]
  - Reference: [options.md, statuses.md, results.md, limits.md]
  - trouble.md
  - expensive.md
  - journal.md
  - benchmarks.md
  - architecture.md
