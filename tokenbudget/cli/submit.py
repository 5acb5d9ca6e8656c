from typing import Annotated

from typer import Option

from tokenbudget.cli.options import ConfigFile
from tokenbudget.cli.output import remark, say, warn
from tokenbudget.cli.sweep import ProfileFile, check_context, checked, estimate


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
    from tokenbudget.harness.preview import ModelUnavailableError
    from tokenbudget.planning.task_requests import ASSUMED_PROMPT_TOKENS
    from tokenbudget.sweep import manifest, progress
    from tokenbudget.sweep.config import Slurm, read_config
    from tokenbudget.sweep.shards import lay_out
    from tokenbudget.sweep.slurm import Submission

    settings = read_config(config)
    flags = {"partition": partition, "account": account, "gpu_type": gpu_type, "time": time, "concurrency": concurrency}
    slurm = settings.slurm.model_dump() | {key: value for key, value in flags.items() if value is not None}
    settings = settings.model_copy(update={"slurm": validate(Slurm, slurm, "options")})
    if not only_print:
        Submission(settings, ()).refuse_if_queued()  # before the slow checks, and again under the lock
    shards = lay_out(settings)
    settings = checked(settings, shards, may_ask=not only_print)
    submission = Submission(settings, missing := progress.jobs_needed(settings, shards))
    warn(submission.warnings())
    scripts = submission.array_scripts(config.absolute())
    if missing:
        try:
            longest, fits = check_context(settings, shards)
            remark(fits)
        except ModelUnavailableError as error:  # the compute nodes may well have it
            longest = ASSUMED_PROMPT_TOKENS
            warn([f"The context length is not checked before the jobs start. {error}"])
        hours, warnings = estimate(settings, shards, profile, longest)
        remark(hours)
        warn(warnings)
    if only_print:
        # Standard output holds only what would be submitted first, so that it can be saved and edited.
        print("\n".join(scripts) or submission.report_script(), end="", flush=True)
        if scripts:
            remark(f"\nThen this job would write the report:\n\n{submission.report_script()}")
        return
    manifest.register(settings, shards)
    arrays, report = submission.submit()
    what = f"{len(missing)} of {len(shards)} shards" if settings.focus is None else "the focused sweep"
    say(
        f"Submitted {what} as job {arrays}." if arrays else "Every shard is done.",
        f"Job {report} will write {settings.output / 'report' / 'report.html'}. Logs are in {submission.folder}.",
    )
