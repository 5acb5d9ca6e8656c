"""Finds the harness's outputs, and the sweeps that they belong to."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.measurements.runs import STAMP

MOST_FILES = 200_000
MANIFEST_FILE, FOCUS_FILE = "sweep.json", "focus.json"


def find_files(sources: Sequence[Path]) -> list[Path]:
    """Results files, samples files and manifests, each once."""
    files: dict[Path, Path] = {}
    for source in sources:
        for path in _files_under(source) if source.is_dir() else [source]:
            is_results = path.suffix == ".json" and (path.name.startswith("results") or STAMP.search(path.stem))
            is_samples = path.suffix == ".jsonl" and path.name.startswith("samples_")
            if path == source or ((is_results or is_samples or path.name == MANIFEST_FILE) and path.name[0] != "."):
                files.setdefault(path.resolve(), path)
            if len(files) > MOST_FILES:
                raise TokenBudgetError(f"{source} holds over {MOST_FILES:,} harness files. Name a folder further down.")
    return sorted(files.values())


def results_among(files: Sequence[Path]) -> list[Path]:
    return [path for path in files if path.suffix == ".json" and path.name != MANIFEST_FILE]


def _files_under(folder: Path) -> Iterator[Path]:
    """It follows links, as to a shard on another disk, but never back to a folder that holds the one it is in."""
    seen = set(folder.resolve().parents)
    for here, subfolders, names in os.walk(folder, followlinks=True):
        if (real := Path(here).resolve()) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders.sort(key=lambda name: (Path(here, name).is_symlink(), name))
        yield from (Path(here, name) for name in names)


def sweeps_of(sources: Sequence[Path], files: Sequence[Path]) -> dict[Path, set[str] | None]:
    """Each sweep's folder, with the tasks that were named in it, or None if the whole of it was."""
    whole = {path.parent.resolve(): path.parent for path in files if path.name == MANIFEST_FILE}
    parts: dict[Path, set[str]] = {}
    for source in sources:
        path = Path(os.path.normpath(source.absolute()))
        for task in [path, *path.parents][:4]:  # a task's folder, a shard's, a budget's, or a file in that
            folder = task.parent
            if (folder / MANIFEST_FILE).is_file() and folder.resolve() not in whole:
                parts.setdefault(folder if source.is_absolute() else Path(os.path.relpath(folder)), set()).add(
                    task.name
                )
    return {**parts, **dict.fromkeys(whole.values())}


def orphans(files: Sequence[Path]) -> list[str]:
    def run_of(path: Path) -> tuple[Path, list[str]]:
        return path.parent, STAMP.findall(path.stem)

    known = {str(run_of(path)) for path in results_among(files)}
    lone = [path for path in files if path.suffix == ".jsonl" and str(run_of(path)) not in known]
    return [f"{path} has no results file beside it, and is left out." for path in lone]
