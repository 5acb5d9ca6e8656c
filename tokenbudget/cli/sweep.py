import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tokenbudget.cli.options import ConfigFile
from tokenbudget.cli.output import say, say_progress, warn

if TYPE_CHECKING:
    from tokenbudget.sweep.config import Config
    from tokenbudget.sweep.shards import Shard

ProfileFile = Annotated[
    Path | None, Option(metavar="FILE", help="The GPU's profile, to estimate the hours. Default: an A100's.")
]

FOCUS_NEEDS_LESS = (
    "Those hours are the whole grid's. The focus measures only what its goal can afford, and stops when the plan is "
    "settled. With the goal of slurm/focused.yaml, that should take about one hour on an A100."
)


def sweep(
    config: ConfigFile,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the configuration and the context, and estimate the work.")
    ] = False,
    profile: ProfileFile = None,
    shard: Annotated[int | None, Option(help="Run this shard alone. Shard 0 also times every task.")] = None,
    retime: Annotated[bool, Option("--retime", help="Time the sweep again on this device; keep its answers.")] = False,
) -> None:
    """Measure a grid of budgets here, or only what its `focus` needs. Run again, it resumes."""
    from tokenbudget.sweep import progress, runner
    from tokenbudget.sweep.config import read_config
    from tokenbudget.sweep.report_options import as_flags
    from tokenbudget.sweep.shards import lay_out

    settings = read_config(config)
    if dry_run:
        shards = lay_out(settings)
        checked(settings, shards, may_ask=False)
        longest, fits = check_context(settings, shards)
        say_progress(progress.survey(shards))
        say(fits)
        hours, warnings = estimate(settings, shards, profile, longest)
        say(hours)
        warn(warnings)
        return
    with engine_logs_on_stderr():
        shards = runner.run_sweep(settings, shard, retime=retime)
    warn(progress.warnings_about(shards))
    answers = sum(len(unit.budgets) for shard in shards for unit in shard.stored().values())
    report = shlex.join(["tokenbudget", "report", str(settings.output), *as_flags(settings.report_options)])
    say(f"{answers:,} answers are in {shlex.quote(str(settings.output))}. Next: {report} --output DIR")


def checked(config: "Config", shards: "list[Shard]", may_ask: bool) -> "Config":
    """The checks of a dry run that need no model. Returns the configuration with any consent that the user gave."""
    from tokenbudget.harness.consent import IN_A_SWEEP, check_consent
    from tokenbudget.sweep import manifest
    from tokenbudget.sweep.report_options import check_report_options

    manifest.check(config, shards)
    warn(check_report_options(config, shards))
    consent = check_consent((shard.task for shard in shards), config.confirm_run_unsafe_code, IN_A_SWEEP, may_ask)
    return config.model_copy(update={"confirm_run_unsafe_code": consent})


def check_context(config: "Config", shards: "list[Shard]") -> tuple[int, str]:
    """The longest prompt's length, and a sentence."""
    from tokenbudget.sweep import runner

    longest, context = runner.check_context(config, shards)
    return longest, f"Every question fits the context of {context:,} tokens; the longest prompt has {longest:,}."


def estimate(config: "Config", shards: "list[Shard]", path: Path | None, prompt_tokens: int) -> tuple[str, list[str]]:
    """A sentence, and warnings of shards that would outlast their time limit."""
    from tokenbudget.basics.bundled import EXAMPLE_PROFILE
    from tokenbudget.queueing.profile import Profile
    from tokenbudget.sweep.estimate import overruns, shard_hours

    own = (shards[0].journal.batching() or {}).get("profile")
    profile = Profile(**own) if own and not path else Profile.read(path or EXAMPLE_PROFILE)
    hours = shard_hours(config, shards, profile, prompt_tokens)
    by = str(path) if path else "the sweep's own profile" if own else "the example profile, of an 8B model on an A100"
    sentence = f"By {by}, that takes up to {sum(hours):.3g} GPU hours, and {max(hours):.2g} for the longest shard."
    return sentence if config.focus is None else f"{sentence}\n{FOCUS_NEEDS_LESS}", overruns(config, shards, hours)


@contextmanager
def engine_logs_on_stderr() -> Iterator[None]:
    """vLLM logs to standard output, from processes of its own too."""
    os.environ.setdefault("VLLM_LOGGING_STREAM", "ext://sys.stderr")
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
