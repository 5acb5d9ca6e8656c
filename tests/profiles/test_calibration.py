from itertools import product

import numpy as np
import pandas as pd
import pytest

from tests.support.gpu_runs import example_profile, static_batches
from tokenbudget import TokenBudgetError
from tokenbudget.profiles import EXAMPLE, Profile, Requests, calibration, fit_profile, read_requests
from tokenbudget.profiles.observations import latencies
from tokenbudget.profiles.terms import TYPICAL

# Far from the typical proportions, so that only the data can lead there.
SERVER = Profile(step_s=0.004, request_s=4e-4, context_token_s=6e-7, prefill_token_s=1e-4)


def terms(profile):
    return [getattr(profile, name) for name in TYPICAL]


def served(profile, arrivals, prompts, outputs, noise=0.0):
    seconds = latencies(Requests(arrivals, prompts, outputs, np.ones(len(arrivals))), profile)
    return Requests(arrivals, prompts, outputs, seconds * np.random.default_rng(0).lognormal(0, noise, len(seconds)))


def bursts(profile, sizes=(1, 8, 64), shapes=((16, 4), (16, 256), (1024, 8), (512, 256))):
    runs = [(size, *shape, 1e3) for size, shape in product(sizes, shapes)]
    sent = static_batches(pd.DataFrame(runs, columns=["size", "prompt", "output", "latency_s"]))
    return served(profile, sent.arrival_s, sent.prompt_tokens, sent.output_tokens)


def traffic(profile, count, load, noise=0.0):
    rng = np.random.default_rng(1)
    prompts, outputs = rng.integers(20, 1500, (2, count))
    gaps = rng.exponential(profile.work_s(prompts, outputs).mean() / load, count)
    return served(profile, gaps.cumsum(), prompts, outputs, noise)


@pytest.mark.parametrize("overhead_s", [0, 0.03])
def test_bursts_give_every_term(overhead_s):
    server = SERVER.model_copy(update={"overhead_s": overhead_s})
    requests = bursts(server)
    found = fit_profile(requests[np.random.default_rng(0).permutation(len(requests))])
    assert terms(found.profile) == pytest.approx(terms(server), rel=0.01)
    assert found.unidentified == (() if overhead_s else ("overhead_s",))
    assert (found.profile.max_batch, found.profile.cache_tokens) == (None, None)


def test_a_cold_start_and_early_finishers_do_not_move_the_terms():
    requests = bursts(SERVER)
    seconds = requests.latency_s.copy()
    seconds[0] += 2
    seconds[(requests.prompt_tokens == 1024) & (requests.in_flight() > 1)] *= 0.6
    found = fit_profile(
        Requests(requests.arrival_s, requests.prompt_tokens, requests.output_tokens, seconds), 64, 10**6
    )
    assert terms(found.profile) == pytest.approx(terms(SERVER), rel=0.03)


def test_noisy_traffic_predicts_another_load():
    found = fit_profile(traffic(SERVER, 300, 0.8, noise=0.02))
    other = traffic(SERVER, 300, 0.4)
    assert np.mean(abs(latencies(other, found.profile) / other.latency_s - 1)) < 0.02
    assert found.error == pytest.approx(0.02 * np.sqrt(2 / np.pi), rel=0.15)
    assert found.profile.step_s == pytest.approx(SERVER.step_s, rel=0.2)


def test_a_long_log_is_fitted_on_a_stretch(monkeypatch):
    monkeypatch.setattr(calibration, "MOST_FITTED", 200)
    assert fit_profile(traffic(SERVER, 1200, 0.5)).error < 0.005


@pytest.mark.parametrize(
    ("requests", "hidden"),
    [
        (bursts(SERVER, sizes=(1, 1)), {"request_s"}),
        (bursts(SERVER, shapes=[(n, n) for n in (32, 128, 512)]), {"request_s", "prefill_token_s"}),
        (bursts(SERVER, shapes=[(1, 2), (1, 8), (8, 2)]), {"context_token_s"}),
    ],
    ids=["one at a time", "equal lengths", "short contexts"],
)
def test_terms_that_the_data_leave_open_are_named(requests, hidden):
    found = fit_profile(requests)
    assert set(found.unidentified) - {"overhead_s"} == hidden
    assert all(f"cannot identify {name}" in " ".join(found.notes) for name in hidden)


@pytest.mark.parametrize(("name", "limit"), [("max_batch", 12), ("cache_tokens", 15_000)])
def test_a_limit_that_binds_is_estimated(name, limit):
    found = fit_profile(traffic(SERVER.model_copy(update={name: limit}), 80, 3))
    assert getattr(found.profile, name) == pytest.approx(limit, rel=0.05)
    assert any(f"{name} = " in note and "estimate" in note for note in found.notes)


def test_a_log_cut_from_traffic_that_went_on():
    whole = traffic(SERVER, 300, 0.85)
    found = fit_profile(whole[:100], 256, 10**6)
    assert latencies(whole, found.profile).mean() == pytest.approx(whole.latency_s.mean(), rel=0.1)


def test_a_poor_fit_says_so():
    assert any("poor fit" in note for note in fit_profile(traffic(SERVER, 40, 0.3, noise=0.5), 64, 10**6).notes)


def test_what_cannot_be_fitted():
    requests = bursts(SERVER)
    with pytest.raises(TokenBudgetError, match="5 requests at least"):
        fit_profile(requests[:4])
    with pytest.raises(TokenBudgetError, match="does not fit the cache of 500"):
        fit_profile(requests, cache_tokens=500)
    with pytest.raises(TokenBudgetError, match="max_batch is 0"):
        fit_profile(requests, max_batch=0)
    with pytest.raises(TokenBudgetError, match="Request 2: latency_s is nan"):
        Requests([0, 1], [5, 5], [5, 5], [1, np.nan])


def test_a_real_log_shows_its_cache(reference_data):
    requests, _ = read_requests(reference_data / "servers/rtx4090_llama31_8b_requests.csv")
    found = fit_profile(requests)
    assert found.profile.cache_tokens == pytest.approx(41_408, rel=0.05)
    assert found.error < 0.03
    assert found.profile.overhead_s == 0  # no request took under 16 s, so none shows it


def test_the_example_is_what_the_benchmark_fits(reference_data):
    fitted = example_profile(reference_data / "servers")
    shipped = Profile.read(EXAMPLE)
    assert terms(shipped) == pytest.approx(terms(fitted), rel=0.01)
    assert shipped.model_dump(exclude=set(TYPICAL)) == fitted.model_dump(exclude=set(TYPICAL))
