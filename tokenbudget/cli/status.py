import json
from dataclasses import asdict

from tokenbudget.cli.options import ConfigFile, Json
from tokenbudget.cli.output import say_progress


def status(config: ConfigFile, as_json: Json = False) -> None:
    """Show what a sweep has done and what is missing."""
    from tokenbudget.sweep import manifest, progress
    from tokenbudget.sweep.config import read_config
    from tokenbudget.sweep.shards import lay_out

    settings = read_config(config)
    shards = lay_out(settings)
    manifest.check(settings, shards)
    found = progress.survey(shards)
    if as_json:
        print(
            json.dumps(
                {"complete": all(each.state == "done" for each in found), "shards": list(map(asdict, found))}, indent=2
            )
        )
    else:
        say_progress(found)
