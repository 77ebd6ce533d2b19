"""Set up a virtual environment in ``.venv`` and run a task in it. Needs only Python.

python dev.py example    solve an example beside SLSQP
python dev.py test       run the tests; further arguments go to pytest
python dev.py lint       run ruff and mypy
python dev.py score      score the methods on CUTEst; further arguments go to the runner
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# Each task: the extra that it needs, and its commands.
TASKS = {
    "example": ("", ["examples/swap_slsqp.py"]),
    "test": ("[test]", ["-m pytest"]),
    "lint": ("[lint]", ["-m ruff check", "-m ruff format --check", "-m mypy"]),
    "score": ("[conformance]", ["-m conformance"]),
}


def install(extra: str) -> None:
    """Install the project with an extra, unless that was done for this ``pyproject.toml``."""
    if not PYTHON.exists():
        venv.create(HOME, with_pip=True)
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extra.encode()).hexdigest()
    stamp = HOME / f"installed-{digest[:16]}"
    if not stamp.exists():
        run(["-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-e", f".{extra}"])
        stamp.touch()


def run(arguments: list[str]) -> None:
    """Run the environment's Python, and exit with its status if it fails."""
    if status := subprocess.call([PYTHON, *arguments], cwd=ROOT):
        sys.exit(status)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extra, commands = TASKS[sys.argv[1]]
    install(extra)
    for command in commands:
        run([*command.split(), *sys.argv[2:]])
