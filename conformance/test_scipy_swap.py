"""scipy's own tests of its constrained methods, with ours swapped in."""

import pytest

from conformance.scipy_swap.runner import portable_only, run_pytest

SWAPS = [
    ("slsqp", "sqp"),
    ("trust-constr", "sqp"),
    ("trust-constr", "interior_point"),
    ("cobyla", "filter_frames"),
    ("cobyqa", "filter_frames"),
]


@pytest.mark.parametrize(("theirs", "ours"), SWAPS)
def test_every_portable_test_passes(theirs, ours):
    process, records = run_pytest(theirs, f"scipy_extra_methods:{ours}", True, [])
    assert records, process.stdout[-2000:]
    assert [r for r in portable_only(records) if r["outcome"] != "passed"] == []
