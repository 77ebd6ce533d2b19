"""The caps on memory that a refusal heeds."""

import subprocess
import sys

import pytest

from scipy_extra_methods.problem import memory


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "1048576"}),
        ("0::/jobs/mine", {"jobs/memory.max": "1048576", "jobs/mine/memory.max": "max"}),
        ("5:cpu:/a\n4:memory:/hidden", {"memory/memory.limit_in_bytes": "1048576"}),
    ],
)
def test_a_containers_cap_is_found(monkeypatch, tmp_path, membership, files):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.available_memory() == (2**20, "the container allows")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("limit", "field"), [("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)])
def test_a_process_limit_is_heeded_before_the_objective_is_called(limit, field):
    program = f"""
import resource, numpy as np
from scipy.optimize import NonlinearConstraint, minimize
from scipy_extra_methods import filter_frames
used = int(open("/proc/self/statm").read().split()[{field}]) * resource.getpagesize()
resource.setrlimit(resource.{limit}, (used + 300 * 2**20, resource.RLIM_INFINITY))
minimize(exit, np.ones(300), method=filter_frames, constraints=NonlinearConstraint(np.sin, 0, 1))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "MemoryError: With 300 variables" in done.stderr
    assert "the process's limit leaves 0.2" in done.stderr
