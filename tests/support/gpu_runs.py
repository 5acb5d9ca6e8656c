"""Static batches as request logs, and Argonne's published ones, for the tests and the benchmarks."""

import numpy as np
import pandas as pd

from tokenbudget.profiles import Requests, fit_profile
from tokenbudget.profiles.observations import latencies


def static_batches(runs):
    """Each row of size, prompt, output and latency_s as requests sent together to an idle server."""
    starts = np.concatenate([[0], np.cumsum(10 * runs["latency_s"])[:-1]])
    columns = (starts, runs["prompt"], runs["output"], runs["latency_s"])
    return Requests(*(np.repeat(np.asarray(column), runs["size"]) for column in columns))


def batch_latencies(runs, profile):
    """Until the last request of each batch ends."""
    return np.array([latencies(static_batches(runs[row : row + 1]), profile).max() for row in range(len(runs))])


def argonne_batches(folder, gpu):
    runs = pd.read_csv(folder / "argonne_llama3_8b_static_batches.csv")
    runs = runs[runs["Hardware"].str.contains(gpu)]
    length = runs["Input Output Length"]
    return pd.DataFrame({"size": runs["Batch Size"], "prompt": length, "output": length, "latency_s": runs["Latency"]})


def example_profile(folder):
    """The cache is 90% of a 40 GB card less 17.6 GB for weights and activations, at 128 KiB a token."""
    found = fit_profile(static_batches(argonne_batches(folder, "A100")), max_batch=256, cache_tokens=160_000)
    source = (
        "An example, not your server: fitted to the 20 published runs of Llama-3-8B on vLLM and one A100 in Argonne "
        f"National Laboratory's LLM-Inference-Bench, with a mean error of {found.error:.1%}. Their prompts and outputs "
        "are equally long, so they fix only the sum of request_s and prefill_token_s. cache_tokens is an estimate for "
        "a 40 GB card, and max_batch is vLLM's default."
    )
    return found.profile.model_copy(update={"source": source})
