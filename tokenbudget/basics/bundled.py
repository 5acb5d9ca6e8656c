"""Folders that ship inside the wheel, and lie beside the package in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent

TASK_FILES = _ROOT / "tasks"
SLURM = _ROOT / "slurm"
EXAMPLE_PROFILE = _PACKAGE / "profiles" / "a100-llama3-8b.json"
