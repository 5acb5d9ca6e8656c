from typing import Annotated, Any

from typer import Option

from tokenbudget.cli.options import ConfigFile, parse_mix
from tokenbudget.cli.output import say, warn


def submit(
    config: ConfigFile,
    partition: Annotated[
        str | None, Option(help="Overrides slurm.partition, as the next four override theirs.")
    ] = None,
    account: str | None = None,
    gpu_type: str | None = None,
    time: Annotated[str | None, Option(help="Each shard's time limit.")] = None,
    concurrency: Annotated[int | None, Option(help="The most shards at once.")] = None,
    only_print: Annotated[
        bool, Option("--print", "--dry-run", help="Print the array's script, and submit nothing.")
    ] = False,
) -> None:
    """Submit a sweep's missing shards as a SLURM array, and a report after it."""
    from tokenbudget.basics.validation import validate
    from tokenbudget.harness.preview import ModelUnavailableError
    from tokenbudget.sweep import manifest, runner
    from tokenbudget.sweep.config import Slurm, read_config
    from tokenbudget.sweep.shards import lay_out
    from tokenbudget.sweep.slurm import Submission

    settings = read_config(config)
    flags = {"partition": partition, "account": account, "gpu_type": gpu_type, "time": time, "concurrency": concurrency}
    slurm = settings.slurm.model_dump() | {key: value for key, value in flags.items() if value is not None}
    settings = settings.model_copy(update={"slurm": validate(Slurm, slurm, "options")})
    _check_report_options(settings.report)
    shards = lay_out(settings)
    manifest.check(settings, shards)
    missing = [shard for shard in shards if shard.missing()]
    submission = Submission(settings, [shard.index for shard in missing])
    if only_print:
        print(submission.array_script(config.absolute()) if missing else submission.report_script(), end="")
        return
    try:
        if missing:
            runner.check_context(settings, missing)
    except ModelUnavailableError as error:  # the compute nodes may well have it
        warn([f"The context length is not checked before the jobs start. {error}"])
    manifest.register(settings, shards)
    array, report = submission.submit()
    say(
        f"Submitted {len(missing)} of {len(shards)} shards as job {array}." if array else "Every shard is done.",
        f"Job {report} will write {settings.output / 'report' / 'report.html'}. Logs are in {submission.folder}.",
    )


def _check_report_options(options: dict[str, Any]) -> None:
    """Now, and not hours later when the report job starts."""
    from tokenbudget.basics.validation import validate
    from tokenbudget.planning import Options

    others = ("device", "metric", "resamples", "queries", "seed", "vary")
    planning = {key.replace("-", "_"): value for key, value in options.items() if key not in others}
    if isinstance(planning.get("mix"), str):
        planning["mix"] = parse_mix(planning["mix"])
    validate(Options, planning, "report")
