"""Profiles against published GPU runs, each beside the model with one κ, and the stepping simulator's speed.

`python -m benchmarks.servers example` prints the example profile.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import timed, verdict
from tests.support.engines import REFERENCE_DATA
from tests.support.gpu_runs import argonne_batches, batch_latencies, example_profile, static_batches
from tokenbudget.profiles import Profile, fit_profile, read_requests
from tokenbudget.profiles.observations import latencies
from tokenbudget.profiles.terms import fit_terms
from tokenbudget.queueing.stepping import run_steps

SERVERS = REFERENCE_DATA / "servers"
LOGS = {"rtx4090": {"max_batch": 256, "cache_tokens": 41_408}, "rtxpro6000": {"max_batch": 128}}
# A step of step_s·(1 + κ(n − 1)), with no cache to read or fill. Reading the prompt stands for its t0.
KAPPA_TERMS = ("step_s", "request_s", "prefill_token_s")
START = Profile(step_s=0.01, request_s=0, context_token_s=0, prefill_token_s=0)
FITTED_REQUESTS = 1000  # of each inferno run; short requests settle long before that


def compare(what, predict, observed, profile, kappa, target):
    ours, theirs = (predict(each) / observed - 1 for each in (profile, kappa))
    figures = [f"{abs(errors).mean():.1%}, worst {errors[abs(errors).argmax()]:+.1%}" for errors in (ours, theirs)]
    verdict(what, "{}; one κ {}".format(*figures), f"{target:.0%}", abs(ours).mean() <= target)


def seconds_per_token(runs, most_requests, profile):
    """As GuideLLM ran them: even arrivals at an empty server, counting the requests that finish within the run."""
    found = []
    for run in runs.itertuples():
        rng = np.random.default_rng(run.Index)
        count = min(round(run.sent_rps * run.duration_s), most_requests)
        arrivals = np.arange(count) / run.sent_rps
        prompts, outputs = (
            np.rint(nominal * rng.permutation(np.linspace(0.5, 1.5, count)))
            for nominal in (run.input_nominal, run.output_nominal)
        )
        departures = run_steps(profile, arrivals, prompts, outputs).departures_s
        stopped = run.incomplete == 0  # such a run ran out of requests, and all of them finished
        finished = departures <= (np.inf if stopped else max(count / run.sent_rps, departures.min()))
        found.append((departures - arrivals)[finished].sum() / outputs[finished].sum())
    return np.array(found)


def inferno():
    runs = pd.read_csv(SERVERS / "inferno_llama31_8b_sweeps.csv").query("strategy == 'constant'")
    runs["observed"] = runs["e2e_mean_s"] / runs["output_mean"]
    short, long = runs.query("output_nominal <= 1024"), runs.query("output_nominal > 1024")
    fit = partial(fit_terms, partial(seconds_per_token, short, FITTED_REQUESTS), short["observed"].to_numpy(), START)
    predict = partial(seconds_per_token, long, np.inf)
    what = f"inferno, {len(long)} runs of 4096 tokens from {len(short)} of up to 1024"
    compare(what, predict, long["observed"].to_numpy(), fit().profile, fit(KAPPA_TERMS).profile, 0.07)


def argonne():
    for gpu in ("A100", "H100"):
        runs = argonne_batches(SERVERS, gpu)
        short, long = runs.query("prompt <= 512"), runs.query("prompt > 512")
        profile = fit_profile(static_batches(short)).profile
        kappa = fit_terms(partial(batch_latencies, short), short["latency_s"].to_numpy(), START, KAPPA_TERMS).profile
        what = f"Argonne {gpu}, {len(long)} batches of 1024 and 2048 tokens from {len(short)} of up to 512"
        compare(what, partial(batch_latencies, long), long["latency_s"].to_numpy(), profile, kappa, 0.05)


def request_logs():
    for gpu, limits in LOGS.items():
        request_log(gpu, read_requests(SERVERS / f"{gpu}_llama31_8b_requests.csv")[0].in_order(), limits)


def request_log(gpu, requests, limits):
    """The first half shared the server with the second, so all are simulated while only its latencies are fitted."""
    half = len(requests) // 2
    first, second = requests.latency_s[:half], requests.latency_s[half:]
    fit = partial(fit_terms, lambda profile: latencies(requests, profile)[:half], first)
    profile = fit(START.model_copy(update=limits)).profile
    kappa = fit(START.model_copy(update={"max_batch": limits["max_batch"]}), KAPPA_TERMS).profile
    predict = partial(
        compare, predict=lambda profile: latencies(requests, profile)[half:], observed=second, target=0.05
    )
    predict(f"{gpu}, the second half of its log from the first", profile=profile, kappa=kappa)
    alone = requests[:half]
    kappa = fit_terms(
        partial(latencies, alone), first, START.model_copy(update={"max_batch": limits["max_batch"]}), KAPPA_TERMS
    ).profile
    predict(
        f"{gpu}, the same from a log cut after the first half",
        profile=fit_profile(alone, **limits).profile,
        kappa=kappa,
    )


def speed():
    profile = Profile(
        step_s=0.012,
        request_s=1.6e-4,
        context_token_s=1.26e-7,
        prefill_token_s=8e-5,
        cache_tokens=380_000,
        max_batch=256,
    )

    def seconds(count, rate):
        rng = np.random.default_rng(0)
        stream = rng.exponential(1 / rate, count).cumsum(), np.full(count, 200), rng.integers(2000, 6001, count)
        return timed(lambda: run_steps(profile, *stream), 3)[0]

    for load, rate in (("at half load", 0.27), ("near the cache's limit", 0.42), ("overloaded", 1.0)):
        small, large = seconds(100_000, rate), seconds(400_000, rate)
        verdict(f"100,000 requests of 4,000 tokens, {load}", f"{small:.2f} s", "2 s", small <= 2)
        verdict("four times as many", f"{large / small:.1f}× the time", "at most 5×", large <= 5 * small)


if __name__ == "__main__":
    if sys.argv[1:] == ["example"]:
        print(example_profile(SERVERS).to_json(), end="")
    else:
        for benchmark in (argonne, request_logs, inferno, speed):
            benchmark()
