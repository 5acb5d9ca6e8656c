from typing import Annotated, Any

from typer import Option

from tokenbudget.cli.options import ConfigFile
from tokenbudget.cli.output import say, warn
from tokenbudget.cli.sweep import ProfileFile, estimate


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
        bool, Option("--print", "--dry-run", help="Print the array's script, and submit nothing.")
    ] = False,
) -> None:
    """Submit a sweep's missing shards as a SLURM array, and a report after it."""
    from tokenbudget.basics.validation import validate
    from tokenbudget.harness.preview import ModelUnavailableError
    from tokenbudget.sweep import manifest, progress, runner
    from tokenbudget.sweep.config import Slurm, read_config
    from tokenbudget.sweep.shards import lay_out
    from tokenbudget.sweep.slurm import Submission

    settings = read_config(config)
    flags = {"partition": partition, "account": account, "gpu_type": gpu_type, "time": time, "concurrency": concurrency}
    slurm = settings.slurm.model_dump() | {key: value for key, value in flags.items() if value is not None}
    settings = settings.model_copy(update={"slurm": validate(Slurm, slurm, "options")})
    _check_report_options(settings.report_options)
    if not only_print:
        Submission(settings, ()).refuse_if_queued()  # before the slow checks, and again under the lock
    shards = lay_out(settings)
    manifest.check(settings, shards)
    missing = [shards[index] for index in progress.jobs_needed(settings, shards)]
    submission = Submission(settings, [shard.index for shard in missing])
    if only_print:
        print(submission.array_script(config.absolute()) if missing else submission.report_script(), end="")
        return
    try:
        if missing:
            longest, _ = runner.check_context(settings, shards)
            warn(estimate(settings, shards, profile, longest)[1])
    except ModelUnavailableError as error:  # the compute nodes may well have it
        warn([f"The context length is not checked before the jobs start. {error}"])
    manifest.register(settings, shards)
    array, report = submission.submit()
    what = f"{len(missing)} of {len(shards)} shards" if settings.focus is None else "the focused sweep"
    say(
        f"Submitted {what} as job {array}." if array else "Every shard is done.",
        f"Job {report} will write {settings.output / 'report' / 'report.html'}. Logs are in {submission.folder}.",
    )


def _check_report_options(options: dict[str, Any]) -> None:
    """Refuses bad options now, and not hours later when the report job starts."""
    from tokenbudget.basics.validation import validate
    from tokenbudget.planning.plan_options import Options, parse_mix

    others = {"device", "metric", "trials", "repeats", "where", "pool", "resamples", "queries", "seed", "vary"}
    others |= {"classify", "grader"}
    planning = {key: value for key, value in options.items() if key not in others}
    if isinstance(planning.get("mix"), str):
        planning["mix"] = parse_mix(planning["mix"])
    validate(Options, planning, "report")
