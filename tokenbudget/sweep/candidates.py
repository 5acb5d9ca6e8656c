"""A sweep's file with `candidates`. Each is laid over the file's own settings, and is then an ordinary sweep."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tokenbudget.basics.bundled import SLURM
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import write_text
from tokenbudget.basics.validation import suggest, validate
from tokenbudget.measurements.candidate_folders import CANDIDATES_FILE, CandidateList
from tokenbudget.measurements.harness_files import MANIFEST_FILE
from tokenbudget.sweep.config import (
    Config,
    Slurm,
    as_mapping,
    lower_keys,
    read_config,
    read_record,
    refuse_curly_quotes,
)

_OWN_SECTIONS = ("model_args", "gen_kwargs", "slurm")
_NAME = re.compile(r"(?!(?:report|slurm|candidates\.json)$)\w[\w.+@-]{0,59}")


@dataclass(frozen=True)
class SweepFile:
    """A file without candidates has one sweep, whose name is empty."""

    sweeps: dict[str, Config]
    output: Path
    slurm: Slurm  # the file's own, for the report's job

    @property
    def has_candidates(self) -> bool:
        return "" not in self.sweeps

    @property
    def report_options(self) -> dict[str, Any]:
        """A candidate with thinking switched off has no focus, so it may know fewer."""
        return max((config.report_options for config in self.sweeps.values()), key=len)

    def only(self, name: str | None) -> dict[str, Config]:
        if name is None:
            return self.sweeps
        if name not in self.sweeps or not name:
            hint = suggest(name, self.sweeps) if self.has_candidates else "this sweep has none."
            raise TokenBudgetError(f"No candidate {name!r}; {hint}")
        return {name: self.sweeps[name]}

    def register(self) -> None:
        """The list tells `compare` which folders are meant, and whether one is missing."""
        if self.has_candidates:
            write_text(self.output / CANDIDATES_FILE, CandidateList(names=tuple(self.sweeps)).to_json())


def read_sweeps(path: Path) -> SweepFile:
    if not path.exists() and path.parent.name == SLURM.name and (example := SLURM / path.name).is_file():
        raise TokenBudgetError(f"{path} does not exist. The package has that example, so copy it from {example}.")
    record = read_record(path)
    if (candidates := record.pop("candidates", None)) is None:
        config = read_config(path)
        if (config.output / CANDIDATES_FILE).exists():
            raise TokenBudgetError(f"{config.output} holds a sweep with candidates. Choose another output.")
        return SweepFile({"": config}, config.output, config.slurm)
    if not isinstance(candidates, dict) or not candidates:
        raise TokenBudgetError(f"{path}: candidates must map each name to its {', '.join(_OWN_SECTIONS)}.")
    sweeps = {
        _name(name, path): _laid_over(record, own, f"{path}, candidate {name}") for name, own in candidates.items()
    }
    if ((output := next(iter(sweeps.values())).output) / MANIFEST_FILE).exists():
        raise TokenBudgetError(f"{output} holds a single sweep. Choose another output, or move it into a folder there.")
    sweeps = {name: each.model_copy(update={"output": output / name}) for name, each in sweeps.items()}
    return SweepFile(sweeps, output, validate(Slurm, record.get("slurm", {}), f"{path}: slurm"))


def _name(name: object, path: Path) -> str:
    if isinstance(name, bool):  # YAML reads a bare off or on as one
        return "on" if name else "off"
    if not _NAME.fullmatch(str(name)):
        raise TokenBudgetError(
            f"{path}: the candidate {name!r:.80} cannot name a folder here. Use letters, digits, dots and dashes, and "
            "neither report nor slurm."
        )
    return str(name)


def _laid_over(record: dict[str, Any], own: Any, where: str) -> Config:
    """Key by key. A key that the candidate sets to null is taken out."""
    if not isinstance(own := own or {}, dict):
        raise TokenBudgetError(f"{where} must be a mapping, with any of {', '.join(_OWN_SECTIONS)}.")
    own = lower_keys(own)
    if unknown := own.keys() - set(_OWN_SECTIONS):
        raise TokenBudgetError(
            f"{where}: {min(unknown)} is the same for all. A candidate takes {', '.join(_OWN_SECTIONS)}."
        )
    refuse_curly_quotes(own, where)
    merged = dict(record)
    for section in own:
        shared, changes = as_mapping(record.get(section, {})), as_mapping(own[section])
        if not isinstance(shared, dict) or not isinstance(changes, dict):
            raise TokenBudgetError(f"{where}: {section} must be a mapping.")
        merged[section] = {key: value for key, value in (shared | changes).items() if changes.get(key, "") is not None}
    if "as_served" in (gen_kwargs := as_mapping(own.get("gen_kwargs", {}))):  # or the sweep's own would win
        merged["as_served"] = bool(gen_kwargs["as_served"])
    if as_mapping(merged.get("gen_kwargs", {})).get("thinking_off"):
        merged.pop("focus", None)  # it has one budget
    return validate(Config, merged, where)
