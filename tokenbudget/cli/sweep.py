import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from typer import Option

from tokenbudget.cli.options import ConfigFile
from tokenbudget.cli.output import say, say_progress


def sweep(
    config: ConfigFile,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the configuration and the context, and print the work.")
    ] = False,
    shard: Annotated[int | None, Option(help="Run this shard alone.")] = None,
) -> None:
    """Measure a grid of budgets here. Run again, it resumes."""
    from tokenbudget.sweep import manifest, progress, runner
    from tokenbudget.sweep.config import read_config
    from tokenbudget.sweep.shards import lay_out

    settings = read_config(config)
    if dry_run:
        shards = lay_out(settings)
        manifest.check(settings, shards)
        longest, context = runner.check_context(settings, shards)
        say_progress(progress.survey(shards))
        say(f"Every question fits the context of {context:,} tokens; the longest prompt has {longest:,}.")
        return
    with engine_logs_on_stderr():
        shards = runner.run_sweep(settings, shard)
    folder = shlex.quote(str(settings.output))
    say(
        f"{sum(each.answers for each in shards):,} answers are in {folder}. Next: "
        f"tokenbudget report {folder} --output DIR"
    )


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
