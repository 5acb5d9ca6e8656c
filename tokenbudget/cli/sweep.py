import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tokenbudget.basics.errors import EngineError, TokenBudgetError
from tokenbudget.cli.options import ConfigFile
from tokenbudget.cli.output import say, say_heading, say_progress, warn

if TYPE_CHECKING:
    from tokenbudget.sweep.candidates import SweepFile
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
    candidate: Annotated[str | None, Option(metavar="NAME", help="Run this one of its candidates alone.")] = None,
) -> None:
    """Measure a grid of budgets here, or only what its `focus` needs. Run again, it resumes."""
    from tokenbudget.sweep.candidates import read_sweeps

    file = read_sweeps(config)
    sweeps = file.only(candidate)
    if dry_run:
        for name, settings in sweeps.items():
            say_heading(name)
            _dry_run(settings, profile, file.has_candidates)
        return
    if len(sweeps) > 1 and shard is not None:
        raise TokenBudgetError("--shard needs --candidate, since each candidate has its own shards.")
    if len(sweeps) > 1:
        _run_in_turn(config, file, retime)
    else:
        file.register()
        _run(next(iter(sweeps.values())), shard, retime)
    if candidate is None or not file.has_candidates:
        say(f"Next: {_next_command(file)} --output DIR")


def _dry_run(config: "Config", profile: Path | None, is_a_candidate: bool) -> None:
    from tokenbudget.sweep import progress
    from tokenbudget.sweep.shards import lay_out

    shards = lay_out(config)
    checked(config, shards, is_a_candidate, may_ask=False)
    longest, fits = check_context(config, shards)
    say_progress(progress.survey(shards))
    say(fits)
    hours, warnings = estimate(config, shards, profile, longest)
    say(hours)
    warn(warnings)


def _run(config: "Config", shard: int | None = None, retime: bool = False) -> None:
    from tokenbudget.sweep import progress, runner

    with engine_logs_on_stderr():
        shards = runner.run_sweep(config, shard, retime=retime)
    warn(progress.warnings_about(shards))
    answers = sum(len(unit.budgets) for each in shards for unit in each.stored().values())
    say(f"{answers:,} answers are in {shlex.quote(str(config.output))}.")


def _run_in_turn(path: Path, file: "SweepFile", retime: bool) -> None:
    """Each in a process of its own, since nothing else frees an engine's memory. One that fails stops no other."""
    from tokenbudget.sweep import manifest
    from tokenbudget.sweep.shards import lay_out

    for config in file.sweeps.values():  # now, and not after the hours that the earlier ones take
        manifest.check(config, lay_out(config))
    statuses = {}
    for name in file.sweeps:
        say_heading(name)
        command = [
            sys.executable,
            "-m",
            "tokenbudget",
            "sweep",
            str(path),
            f"--candidate={name}",
            *["--retime"] * retime,
        ]
        statuses[name] = subprocess.run(command, check=False).returncode
    if failed := [name for name, status in statuses.items() if status]:
        raise EngineError(f"{', '.join(failed)} did not finish; see above. Run the sweep again to go on.")


def _next_command(file: "SweepFile") -> str:
    from tokenbudget.sweep.report_options import as_flags

    command = "compare" if file.has_candidates else "report"
    return shlex.join(["tokenbudget", command, str(file.output), *as_flags(file.report_options)])


def checked(config: "Config", shards: "list[Shard]", is_a_candidate: bool, may_ask: bool) -> "Config":
    """The checks of a dry run that need no model. Returns the configuration with any consent that the user gave."""
    from tokenbudget.harness.consent import IN_A_SWEEP, check_consent
    from tokenbudget.sweep import manifest
    from tokenbudget.sweep.report_options import check_report_options

    manifest.check(config, shards)
    warn(check_report_options(config, shards, for_a_comparison=is_a_candidate))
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
