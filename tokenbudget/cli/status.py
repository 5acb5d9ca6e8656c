import json
from dataclasses import asdict

from tokenbudget.cli.options import ConfigFile, Json
from tokenbudget.cli.output import say, say_progress


def status(config: ConfigFile, as_json: Json = False) -> None:
    """Show what a sweep has done and what is missing."""
    from tokenbudget.sweep import focusing, manifest, progress
    from tokenbudget.sweep.config import read_config
    from tokenbudget.sweep.shards import lay_out

    settings = read_config(config)
    shards = lay_out(settings)
    manifest.check(settings, shards)
    found = progress.survey(shards)
    state = None if settings.focus is None else focusing.current_state(settings, shards)
    if as_json:
        record = {"complete": not progress.jobs_needed(settings, shards), "shards": list(map(asdict, found))}
        print(json.dumps(record | ({"focus": state.model_dump()} if state else {}), indent=2))
    elif settings.focus is None:
        say_progress(found)
    else:
        spent = sum(shard.tokens_generated() for shard in shards)
        say(
            state.describe() if state else "No round has run under this focus and for these questions.",
            f"{spent:,} tokens are stored.",
        )
        if state and state.stopped and progress.jobs_needed(settings, shards):
            say("Some of its work is missing or out of date. Run or submit it again.")
