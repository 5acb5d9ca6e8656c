"""What we ask of SLURM's commands. A site may wrap them, and print notices around their output."""

import os
import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from tokenbudget.basics.errors import TokenBudgetError

DEFAULT_MAX_ARRAY_SIZE = 1001


class QueuedJob(NamedTuple):
    id: str
    cluster: str | None  # the one that sbatch chose, under --clusters


@dataclass(frozen=True)
class Cluster:
    names: str | None  # the value of sbatch's --clusters

    @classmethod
    def of(cls, options: Sequence[str]) -> "Cluster":
        named = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
        return cls(named or option_value(options, "clusters?"))

    @property
    def flags(self) -> list[str]:
        return [f"--clusters={self.names}"] if self.names else []

    def queued(self, job_name: str) -> list[str]:
        if not shutil.which("sbatch"):
            raise TokenBudgetError(
                "sbatch is not on PATH. Submit from a login node, or use --dry-run or `tokenbudget sweep`."
            )
        listed = _run("squeue", *self.flags, "--me", "--noheader", f"--name={job_name}", "--format=%F")
        return list(dict.fromkeys(re.findall(r"(?m)^\s*(\d+)\s*$", listed)))

    def submit(self, arguments: Sequence[str], environment: Mapping[str, str]) -> QueuedJob:
        printed = _run("sbatch", "--parsable", *self.flags, *arguments, environment=environment)
        if not (found := re.findall(r"(?m)^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?\s*$", printed)):
            raise TokenBudgetError(f"sbatch printed no job id, but may have queued the job: {printed.strip()!r:.300}.")
        job_id, cluster = found[-1]
        return QueuedJob(job_id, cluster if cluster and self.names else None)

    def max_array_size(self) -> int:
        """An array's indices must stay below it. Where SLURM does not say, its default."""
        limits: list[int] = []
        for name in self.names.split(",") if self.names else [None]:
            with suppress(TokenBudgetError, OSError):
                settings = _run("scontrol", *Cluster(name).flags, "show", "config")
                limits += map(int, re.findall(r"(?:MaxArraySize\s*= |max_array_tasks=)(\d+)", settings))
        return min(filter(None, limits), default=DEFAULT_MAX_ARRAY_SIZE)

    def most_cpus(self, partition: str | None) -> int | None:
        """Of the largest node, if SLURM says."""
        with suppress(TokenBudgetError, OSError):
            within = [f"--partition={partition}"] if partition else []
            listed = _run("sinfo", *self.flags, *within, "--noheader", "--exact", "--format=%c")
            return max(map(int, re.findall(r"(?m)^\s*(\d+)\+?\s*$", listed)), default=None)
        return None


def option_value(options: Sequence[str], name_pattern: str) -> str | None:
    """The last value that these sbatch options give to an option."""
    values = re.findall(rf"(?:^|\s)--(?:{name_pattern})[= ]\s*(\S+)", " ".join(options))
    return values[-1].strip("\"'") if values else None


def _run(*command: str, environment: Mapping[str, str] | None = None) -> str:
    done = subprocess.run(
        command, capture_output=True, text=True, check=False, env=os.environ | dict(environment or {})
    )
    if done.returncode:
        raise TokenBudgetError(f"{command[0]} failed: {done.stderr.strip()}.")
    return done.stdout
