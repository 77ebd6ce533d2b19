"""The only way to user code: call order, cache, budgets, workers and the journal."""
