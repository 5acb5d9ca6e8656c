import os
from pathlib import Path
from typing import Annotated

import typer

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.cli.options import parse_where
from tokenbudget.cli.output import complain, warn


def profile(
    log: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[LOG]...",
            help="A log with each request's arrival, prompt and output tokens, and latency: the middleware's, a "
            "gateway's, or the output of `vllm bench serve`, GuideLLM or AIPerf. Several files are merged.",
        ),
    ] = None,
    url: Annotated[str | None, typer.Option(help="In place of LOG: an idle server of yours to probe.")] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep these rows of LOG; may be repeated.")
    ] = None,
    max_batch: Annotated[
        int | None, typer.Option(min=1, help="The most requests that run at once: vLLM's --max-num-seqs.")
    ] = None,
    cache_tokens: Annotated[
        int | None, typer.Option(min=1, help="The KV cache's size in tokens, which vLLM logs as it starts.")
    ] = None,
    max_seconds: Annotated[float, typer.Option(min=1, help="The probe starts nothing that would end later.")] = 120,
    model: Annotated[str | None, typer.Option(help="Default: the first that the server lists.")] = None,
    key_env: Annotated[str, typer.Option(help="The environment variable with the server's key.")] = "OPENAI_API_KEY",
) -> None:
    """Fit a server's profile to its request log, or probe it while idle, and print the profile as JSON."""
    from tokenbudget.logs.log import file_names
    from tokenbudget.profiles import fit_profile, read_requests
    from tokenbudget.profiles.request_logs import described

    if log and not url:
        requests, warnings = read_requests(log, parse_where(where))
        warn(warnings)
        found = fit_profile(requests, max_batch, cache_tokens)
        result = described(found.profile, len(requests), file_names(log))
    elif url and not log:
        from tokenbudget.replay.probing import probe_url

        found = probe_url(url, os.environ.get(key_env), model, max_batch, cache_tokens, max_seconds)
        result = found.profile
    else:
        raise TokenBudgetError("Give either a LOG or --url.")
    for note in found.notes:
        complain("fit", note)
    print(result.to_json(), end="")
