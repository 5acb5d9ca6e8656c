from types import SimpleNamespace

import pytest

from tokenbudget import TokenBudgetError
from tokenbudget.engines.server_metrics import cache_on
from tokenbudget.profiles.probe import Limits, bursts
from tokenbudget.thinking.timing import varied_prompts


def metrics(engines=1, tokens=1600, window=None):
    labels = f'block_size="16",num_gpu_blocks="100",kv_cache_size_tokens="{tokens}",sliding_window="{window}"'
    return "\n".join(f'vllm:cache_config_info{{{labels},engine="{each}"}} 1.0' for each in range(engines))


def test_a_data_parallel_server_is_not_profiled():
    with pytest.raises(TokenBudgetError, match="--replicas 4"):
        Limits.of(2048, None, cache_on(metrics(engines=4)), 1000)


def test_the_cache_of_a_model_with_windows_is_marked_unless_its_size_is_given():
    assert Limits.of(2048, 8, cache_on(metrics())) == Limits(2048, 8, 1600)
    for hybrid in (metrics(window=128), metrics(tokens=900)):
        assert Limits.of(2048, 8, cache_on(hybrid)).cache_is_overstated
        assert Limits.of(2048, 8, cache_on(hybrid), 500) == Limits(2048, 8, 500)
    assert Limits.of(2048, 8, cache_on("")) == Limits(2048, 8)


def test_a_burst_leaves_room_for_a_long_chat_template():
    def longest(limits):
        return max(max(burst.prompt, 252) + burst.output for burst in bursts(limits))

    assert longest(Limits(2048, shortest_prompt=252)) < 2048 < longest(Limits(2048))


def test_the_prompts_of_a_burst_differ():
    prompts = varied_prompts(SimpleNamespace(prompt=list(range(40))), (), 32, 100)
    assert len(set(map(tuple, prompts))) == 32 and set(map(len, prompts)) == {100}
