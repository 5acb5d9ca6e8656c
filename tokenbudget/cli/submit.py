from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tokenbudget.cli.options import ConfigFile
from tokenbudget.cli.output import remark, say, warn
from tokenbudget.cli.sweep import ProfileFile, check_context, checked, estimate

if TYPE_CHECKING:
    from tokenbudget.sweep.config import Config
    from tokenbudget.sweep.shards import Shard


def submit(
    config: ConfigFile,
    partition: Annotated[
        str | None, Option(help="Overrides slurm.partition, as the next four override theirs.")
    ] = None,
    account: str | None = None,
    gpu_type: str | None = None,
    time: Annotated[str | None, Option(help="Each shard's time limit.")] = None,
    concurrency: Annotated[int | None, Option(help="The most shards at once.")] = None,
    profile: ProfileFile = None,
    only_print: Annotated[
        bool,
        Option("--print", "--dry-run", help="Check everything, and show the GPU hours and the jobs. Submit nothing."),
    ] = False,
) -> None:
    """Submit a sweep's missing shards as a SLURM array, and a report after it."""
    from tokenbudget.basics.validation import validate
    from tokenbudget.sweep import manifest, progress
    from tokenbudget.sweep.candidates import read_sweeps
    from tokenbudget.sweep.config import Slurm
    from tokenbudget.sweep.shards import lay_out
    from tokenbudget.sweep.slurm import Submission, submit_together

    file, submissions, laid_out = read_sweeps(config), [], []
    flags = {"partition": partition, "account": account, "gpu_type": gpu_type, "time": time, "concurrency": concurrency}

    def with_flags(slurm: Slurm) -> Slurm:
        return validate(
            Slurm, slurm.model_dump() | {key: each for key, each in flags.items() if each is not None}, "options"
        )

    for name, written in file.sweeps.items():
        settings = written.model_copy(update={"slurm": with_flags(written.slurm)})
        if name:
            remark(f"== {name}")
        if not only_print:
            Submission(settings, ()).refuse_if_queued()  # before the slow checks, and again under the lock
        laid_out.append(shards := lay_out(settings))
        settings = checked(settings, shards, file.has_candidates, may_ask=not only_print)
        submissions.append(Submission(settings, progress.jobs_needed(settings, shards), name))
        warn(submissions[-1].warnings())
        if submissions[-1].shards:
            _check_and_estimate(settings, shards, profile)
    scripts = [script for each in submissions for script in each.array_scripts(config.absolute(), is_a_copy=False)]
    whole = submissions[0].config.model_copy(
        update={"output": file.output, "report": file.report_options, "slurm": with_flags(file.slurm)}
    )
    reporter = Submission(whole, (), compares=file.has_candidates)
    if only_print:
        # Standard output holds only what would be submitted first, so that it can be saved and edited.
        print("\n".join(scripts) or reporter.report_script(), end="", flush=True)
        if scripts:
            remark(f"\nThen this job would write the report:\n\n{reporter.report_script()}")
        return
    file.register()
    for each, shards in zip(submissions, laid_out, strict=True):
        manifest.register(each.config, shards)
    arrays, report = submit_together(submissions, reporter)
    counts = f"{sum(len(each.shards) for each in submissions)} of {sum(map(len, laid_out))} shards"
    what = counts if all(each.config.focus is None for each in submissions) else "the focused sweep"
    logs = f"{reporter.folder}{', and in that of each candidate' * file.has_candidates}"
    say(
        f"Submitted {what} as job {arrays}." if arrays else "Every shard is done.",
        f"Job {report} will write {file.output / 'report' / 'report.html'}. Logs are in {logs}.",
    )


def _check_and_estimate(config: "Config", shards: "list[Shard]", profile: Path | None) -> None:
    from tokenbudget.harness.preview import ModelUnavailableError
    from tokenbudget.planning.task_requests import ASSUMED_PROMPT_TOKENS

    try:
        longest, fits = check_context(config, shards)
        remark(fits)
    except ModelUnavailableError as error:  # the compute nodes may well have it
        longest = ASSUMED_PROMPT_TOKENS
        warn([f"The context length is not checked before the jobs start. {error}"])
    hours, warnings = estimate(config, shards, profile, longest)
    remark(hours)
    warn(warnings)
