"""A sweep as a SLURM array, and a job after it that writes the report."""

import hashlib
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import yaml

from tokenbudget.basics.bundled import SLURM
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked, write_text
from tokenbudget.engines.extras import SERVER_ENGINE
from tokenbudget.sweep.config import Config

_SETTINGS_LINE = "# `tokenbudget submit` puts its settings here.\n"
_FOR_SHARDS_ONLY = re.compile(
    r"--(gres|[\w-]*gpu|tres|constraint|prefer|nodelist|exclusive|array|signal|time|partition|mem)"
)
_PINNED = r"(?m)^#SBATCH (--(?:array|job-name|partition|account|gres|time|mem|output)=.*)"


@dataclass(frozen=True)
class Submission:
    config: Config
    shards: Sequence[int]

    @property
    def folder(self) -> Path:
        return self.config.output.absolute() / "slurm"

    @property
    def job_name(self) -> str:
        return "tokenbudget-" + _digest(str(self.config.output.resolve()))

    @property
    def config_path(self) -> Path:
        """Queued jobs read a copy, which later edits of the user's file do not reach."""
        return self.folder / f"config-{_digest(self.config.model_dump_json())}.yaml"

    def array_script(self, config_path: Path) -> str:
        slurm = self.config.slurm
        gpus = int(self.config.model_args.get("tensor_parallel_size", 1))
        gres = f"gpu:{slurm.gpu_type}:{gpus}" if slurm.gpu_type else f"gpu:{gpus}"
        settings = {
            "job-name": self.job_name,
            "array": _ranges(self.shards) + (f"%{slurm.concurrency}" if slurm.concurrency else ""),
            "gres": None if self.config.model == SERVER_ENGINE else gres,
            "partition": slurm.partition,
            "time": slurm.time,
            "cpus-per-task": slurm.cpus,
            "mem": slurm.memory,
        }
        return self._script("shard", settings, "shard-%a.log", slurm.options, [config_path])

    def report_script(self) -> str:
        slurm, output = self.config.slurm, self.config.output.absolute()
        flags = as_flags(self.config.report_options)
        settings = {"job-name": f"{self.job_name}-report", "partition": slurm.report_partition or slurm.partition}
        settings["mem"] = slurm.report_memory or slurm.memory
        options = slurm.report_options
        if options is None:
            options = tuple(option for option in slurm.options if not _FOR_SHARDS_ONLY.match(option))
        return self._script("report", settings, "report.log", options, [output, "--output", output / "report", *flags])

    def _script(
        self, name: str, settings: Mapping[str, object], log: str, options: Iterable[str], arguments: list[object]
    ) -> str:
        logs = str(self.folder).replace("%", "%%")
        settings = {**settings, "account": self.config.slurm.account, "output": f"{logs}/{log}"}
        lines = [f"#SBATCH --{key}={_directive_value(value)}" for key, value in settings.items() if value is not None]
        lines += [f"#SBATCH {option}" for option in options]
        lines += filter(None, ["", self.config.slurm.setup.strip()])
        lines += [
            f"cd {shlex.quote(str(Path.cwd()))} || exit 2",
            f"set -- {shlex.join(map(str, [sys.executable, *arguments]))}",
        ]
        return (SLURM / f"{name}.sbatch").read_text().replace(_SETTINGS_LINE, "\n".join(lines) + "\n")

    def refuse_if_queued(self) -> None:
        if not shutil.which("sbatch"):
            raise TokenBudgetError(
                "sbatch is not on PATH. Submit from a login node, or use --print or `tokenbudget sweep`."
            )
        if queued := _run("squeue", "--me", "--noheader", f"--name={self.job_name}", "--format=%F").split():
            raise TokenBudgetError(
                f"This sweep is still in the queue as job {queued[0]}. Wait for it, or `scancel {queued[0]}`."
            )

    def submit(self) -> tuple[str | None, str]:
        """The job ids of the array, if any shard is missing, and of the report."""
        with locked(self.folder / ".lock"):
            self.refuse_if_queued()
            write_text(self.config_path, yaml.safe_dump(self.config.model_dump(mode="json"), sort_keys=False))
            array = self._sbatch("shard", self.array_script(self.config_path)) if self.shards else None
            # After any ending, so that a failed shard gives a report that says so and not a job that waits for ever.
            after = [f"--dependency=afterany:{array}"] if array else []
            try:
                return array, self._sbatch("report", self.report_script(), *after)
            except TokenBudgetError as error:
                running = (
                    f" The shards are queued as job {array}; set slurm.report_partition or slurm.report_options, "
                    "or run the report by hand."
                )
                raise TokenBudgetError(f"{error}{running if array else ''}") from None

    def _sbatch(self, name: str, script: str, *options: str) -> str:
        write_text(path := self.folder / f"{name}.sbatch", script)
        # SBATCH_* variables override a script's own lines, but not the command line.
        options += tuple(shlex.split(" ".join(re.findall(_PINNED, script))))
        return _run("sbatch", "--parsable", *options, str(path)).strip().partition(";")[0]


def _run(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise TokenBudgetError(f"{command[0]} failed: {done.stderr.strip()}.")
    return done.stdout


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def _ranges(numbers: Sequence[int]) -> str:
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _directive_value(value: object) -> str:
    """sbatch reads its own lines with double quotes and backslashes, not as a shell would."""
    text = str(value)
    return text if shlex.quote(text) == text else '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def as_flags(options: Mapping[str, object]) -> list[str]:
    return [_flag(key, value) for key, value in options.items() if value is not None and value is not False]


def _flag(key: str, value: object) -> str:
    if isinstance(value, dict):
        value = ",".join(f"{name}={each}" for name, each in value.items())
    return f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
