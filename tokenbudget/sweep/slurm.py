"""A sweep as a SLURM array, and a job after it that writes the report."""

import hashlib
import math
import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import yaml

from tokenbudget.basics.bundled import SLURM
from tokenbudget.basics.credentials import hub_token, without_secrets
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked, write_text
from tokenbudget.engines.extras import SERVER_ENGINE
from tokenbudget.sweep.cluster import Cluster, QueuedJob, option_value
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.report_options import as_flags

CPUS_PER_GPU = 4  # vLLM keeps two cores busy beside each GPU's worker, and timings suffer if they share one
_SETTINGS_LINE = "# `tokenbudget submit` puts its settings here.\n"
_FOR_SHARDS_ONLY = re.compile(
    r"--(gres|[\w-]*gpu|tres|constraint|prefer|nodelist|exclusive|array|signal|time|partition|mem)"
)
_PINNED = r"(?m)^#SBATCH (--(?:array|job-name|partition|account|gres|time|mem|output)=.*)"
_WRITTEN_SECRET = re.compile(r"\b(HF_TOKEN|HUGGING_FACE_HUB_TOKEN|OPENAI_API_KEY)=[\"']?[\w-]")


@dataclass(frozen=True)
class Submission:
    config: Config
    shards: Sequence[int]
    candidate: str = ""  # its name in the user's file
    compares: bool = False  # whether the report's job runs `compare`

    @property
    def folder(self) -> Path:
        return self.config.output.absolute() / "slurm"

    @property
    def job_name(self) -> str:
        return "tokenbudget-" + _digest(str(self.config.output.resolve()))

    @property
    def cluster(self) -> Cluster:
        return Cluster.of(self.config.slurm.options)

    @property
    def _config_copy(self) -> str:
        """Queued jobs read a copy, which later edits of the user's file do not reach."""
        copy = self.config.model_dump(mode="json") | {"model_args": without_secrets(self.config.model_args)}
        return yaml.safe_dump(copy, sort_keys=False)

    def warnings(self) -> Iterator[str]:
        if hub_token(self.config.model_args):
            yield (
                "The token in model_args is not stored: the jobs get it as HF_TOKEN in their environment. To keep it "
                "out of your YAML too, run `hf auth login`, or export HF_TOKEN before you submit."
            )
        slurm = self.config.slurm
        exported = option_value(slurm.options, "export") or os.environ.get("SBATCH_EXPORT") or "ALL"
        if hub_token(self.config.model_args) and not {"ALL", "HF_TOKEN"} & set(exported.upper().split(",")):
            yield f"With --export={exported} the token does not reach the jobs. Run `hf auth login` instead."
        is_own = self.config.model != SERVER_ENGINE and self._gres() is None
        if slurm.gpu_type and is_own and slurm.gpu_type not in " ".join(slurm.options):
            yield (
                f"slurm.options ask for the GPUs, so gpu_type is not used, and shards may get any type. Name it there, "
                f"as in --gpus-per-node={slurm.gpu_type}:{self._gpus}."
            )
        if secret := _WRITTEN_SECRET.search(" ".join([self.config.slurm.setup, *self.config.slurm.options])):
            yield (
                f"The slurm section sets {secret[1]}, and is copied into scripts that others may read. Remove it "
                "there, and export it before you submit: the jobs inherit your environment."
            )

    def array_scripts(self, config_path: Path, is_a_copy: bool = True) -> list[str]:
        """One array, or several if the shards' numbers pass the cluster's MaxArraySize."""
        slurm, size = self.config.slurm, self.cluster.max_array_size()
        resources = {"gres": self._gres(), "cpus-per-task": self._cpus(), "mem": slurm.memory, "time": slurm.time}
        options = [option for option in slurm.options if not (resources["gres"] and option_value([option], "gres"))]
        scripts, candidate = [], [f"--candidate={self.candidate}"] if self.candidate and not is_a_copy else []
        for first, shards in groupby(self.shards, lambda shard: shard - shard % size):
            array = _ranges([shard - first for shard in shards]) + (
                f"%{slurm.concurrency}" if slurm.concurrency else ""
            )
            settings = {"job-name": self.job_name, "array": array, "partition": slurm.partition, **resources}
            log = f"shard-{first}+%a.log" if first else "shard-%a.log"
            scripts.append(self._script("shard", settings, log, options, [config_path, first, *candidate]))
        return scripts

    @property
    def _gpus(self) -> int:
        sizes = (self.config.model_args.get(f"{kind}_parallel_size") or 1 for kind in ("tensor", "pipeline"))
        return math.prod(map(int, sizes))

    def _gres(self) -> str | None:
        """None where the user's options ask for the GPUs, since sbatch takes only one way of asking."""
        slurm = self.config.slurm
        if self.config.model == SERVER_ENGINE:
            return None
        other = option_value(slurm.options, "gres")
        asked = option_value(slurm.options, "gpus(?:-per-(?:node|task|socket))?")
        in_a_list = re.search(r"gpu[^,]*", f"{other},{option_value(slurm.options, 'tres-per-task')}")
        if asked := asked or (in_a_list and in_a_list[0]):
            if (count := re.fullmatch(r"(?:[^,]*[:=])?(\d+)", asked)) and int(count[1]) < self._gpus:
                raise TokenBudgetError(f"slurm.options ask for {count[1]} GPUs, and model_args need {self._gpus}.")
            return None
        ours = ":".join(filter(None, ["gpu", slurm.gpu_type, str(self._gpus)]))
        return f"{ours},{other}" if other else ours

    def _cpus(self) -> int | None:
        slurm, wanted = self.config.slurm, CPUS_PER_GPU * self._gpus
        if slurm.cpus or option_value(slurm.options, "cpus-per-(?:task|gpu)"):
            return slurm.cpus
        return min(wanted, self.cluster.most_cpus(slurm.partition) or wanted)

    def report_script(self) -> str:
        slurm, output = self.config.slurm, self.config.output.absolute()
        flags = as_flags(self.config.report_options)
        settings = {"job-name": f"{self.job_name}-report", "partition": slurm.report_partition or slurm.partition}
        settings["mem"] = slurm.report_memory or slurm.memory
        options = slurm.report_options
        if options is None:
            options = tuple(option for option in slurm.options if not _FOR_SHARDS_ONLY.match(option))
        script = self._script(
            "report", settings, "report.log", options, [output, "--output", output / "report", *flags]
        )
        return script.replace("-m tokenbudget report", "-m tokenbudget compare") if self.compares else script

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
        if queued := self.cluster.queued(self.job_name):
            cancel = " ".join(["scancel", *self.cluster.flags, *queued])
            raise TokenBudgetError(f"This sweep is still in the queue as job {queued[0]}. Wait for it, or `{cancel}`.")

    def submit(self) -> tuple[str | None, str]:
        """The job ids of the arrays, joined by commas, if any shard is missing. Then the report's."""
        return submit_together([self], self)

    def save_config(self) -> Path:
        for earlier in self.folder.glob("config-*.yaml"):  # no job needs them now, and 0.4 left tokens in them
            earlier.unlink()
        write_text(path := self.folder / f"config-{_digest(self._config_copy)}.yaml", self._config_copy)
        return path

    def sbatch(self, cluster: Cluster, name: str, script: str, after: Sequence[str]) -> QueuedJob:
        write_text(path := self.folder / f"{name}.sbatch", script)
        # After any ending, so that a failed shard gives a report that says so and not a job that waits for ever.
        options = [f"--dependency=afterany:{':'.join(after)}"] if after else []
        # SBATCH_* variables override a script's own lines, but not the command line.
        options += shlex.split(" ".join(re.findall(_PINNED, script)))
        token = hub_token(self.config.model_args)
        return cluster.submit([*options, str(path)], {"HF_TOKEN": token} if token else {})


def submit_together(submissions: Sequence[Submission], reporter: Submission) -> tuple[str | None, str]:
    """The arrays of all of them, and one report after those. Returns the arrays' job ids and the report's."""
    with locked(reporter.folder / ".lock"):
        for each in submissions:
            each.refuse_if_queued()
        cluster, arrays = reporter.cluster, list[str]()
        try:
            for each in submissions:
                for number, script in enumerate(each.array_scripts(each.save_config())):
                    # Arrays take turns, so that the limit on shards at once holds for all of them together.
                    after = arrays[-1:] if each.config.slurm.concurrency else []
                    job = each.sbatch(cluster, f"shard-{number}" if number else "shard", script, after)
                    arrays.append(job.id)
                    cluster = Cluster(job.cluster or cluster.names)  # a dependency holds within one cluster
            return ",".join(arrays) or None, reporter.sbatch(cluster, "report", reporter.report_script(), arrays).id
        except TokenBudgetError as error:
            running = (
                f" Shards are queued as job {','.join(arrays)}. Submit again when they have ended. If it was the "
                "report's job that failed, set slurm.report_partition or slurm.report_options first."
            )
            raise TokenBudgetError(f"{error}{running if arrays else ''}") from None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def _ranges(numbers: Sequence[int]) -> str:
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _directive_value(value: object) -> str:
    """sbatch reads its own lines with double quotes and backslashes, not as a shell would."""
    text = str(value)
    return text if shlex.quote(text) == text else '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
