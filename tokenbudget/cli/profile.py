from pathlib import Path
from typing import Annotated

import typer

from tokenbudget.cli.output import complain, warn


def profile(
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG",
            help="A table of arrival_s,prompt_tokens,output_tokens,latency_s, "
            "or the output of `vllm bench serve --save-result --save-detailed`.",
        ),
    ],
    max_batch: Annotated[
        int | None, typer.Option(min=1, help="The most requests that run at once: vLLM's --max-num-seqs.")
    ] = None,
    cache_tokens: Annotated[
        int | None, typer.Option(min=1, help="The KV cache's size in tokens, which vLLM logs as it starts.")
    ] = None,
) -> None:
    """Fit a server's profile to the requests that it handled, and print it as JSON."""
    from tokenbudget.profiles import fit_profile, read_requests

    requests, warnings = read_requests(log)
    warn(warnings)
    found = fit_profile(requests, max_batch, cache_tokens)
    for note in found.notes:
        complain("fit", note)
    source = f"Fitted to {len(requests):,} requests in {log.name}, with a mean error of {found.error:.1%} a request."
    print(found.profile.model_copy(update={"source": source}).to_json(), end="")
