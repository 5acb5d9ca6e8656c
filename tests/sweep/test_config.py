import pytest

from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError
from tokenbudget.sweep.config import read_config
from tokenbudget.sweep.shards import lay_out

CLEAN = """model: vllm
model_args: {pretrained: Qwen/Qwen3-8B}
tasks: [budget_gsm8k, budget_bbh]
budgets: [0, 32, 1024]
output: résultats
slurm:
  time: "4:00:00"
"""


@pytest.fixture
def read(tmp_path):
    def run(content):
        (tmp_path / "c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_config(tmp_path / "c.yaml")

    return run


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", " \t\r\n").encode("utf-8-sig"),
        CLEAN.replace("model", "Model").replace("vllm", "vLLM"),
        CLEAN.replace('"', ""),
        CLEAN.replace("[0, 32, 1024]", "[1k, 0, 032, 32]"),
        CLEAN.replace("{pretrained: Qwen/Qwen3-8B}", "pretrained=Qwen/Qwen3-8B"),
    ],
)
def test_each_form_gives_the_clean_result(read, content):
    assert read(content) == read(CLEAN)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN + "repeat: 2", "did you mean repeats"),
        (CLEAN + "  partiton: x", "did you mean partition"),
        (CLEAN + "budgets: [1]", "budgets is given twice"),
        (CLEAN + "questions: 0", "questions is 0"),
        (CLEAN + "gen_kwargs: {thinking_budget: 5}", "top level"),
        (CLEAN + "format: 99", "Upgrade tokenbudget"),
        (CLEAN.replace("1024", "1,024"), "thousands separator"),
        (CLEAN.replace("32", "-32"), "is -32"),
        (CLEAN.replace("32", "3.5"), "is 3.5"),
        (CLEAN.replace("  time", "\ttime"), "line 7.*not tabs"),
        (CLEAN.replace("résultats", "“out”"), "curly quotes"),
        (CLEAN.replace("pretrained", "model"), "needs `pretrained`"),
        (CLEAN.replace("vllm", "!!python/object/apply:os.getcwd []"), "constructor"),
        (CLEAN.replace("8B}", "8B, enforce_eager: 'false'}"), "enforce_eager is the text 'false'"),
        ("", "must hold keys"),
    ],
)
def test_bad_configurations_name_the_cause(read, content, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read(content)


def test_none_means_none(read):
    given = read(CLEAN.replace("8B}", "8B, prefix_cache_retention_interval: None}"))
    assert given.model_args["prefix_cache_retention_interval"] is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("model: m", "base_url is missing"),
        ("model: m, base_url: 'localhost:8000'", "must be like http"),
        ("model: m, base_url: 'http://localhost/v1/chat/completions'", "must be like http"),
        ("model: m, base_url: 'http://localhost/v1', api_key: hush", "OPENAI_API_KEY"),
        ("model: m, base_url: 'http://me:hush@localhost/v1'", "OPENAI_API_KEY"),
    ],
)
def test_a_server_needs_a_url_and_takes_no_key(read, arguments, cause):
    with pytest.raises(TokenBudgetError, match=cause) as refusal:
        read(CLEAN.replace("vllm", "local-completions").replace("pretrained: Qwen/Qwen3-8B", arguments))
    assert "hush" not in str(refusal.value)


def test_budgets_for_a_task_that_is_not_there(read, datasets):
    with pytest.raises(TokenBudgetError, match="did you mean gsm8k"):
        lay_out(read(CLEAN.replace("[0, 32, 1024]", "{gsm8: [0]}")))


def test_the_papers_experiment(datasets):
    config = read_config(ROOT / "slurm/paper.yaml")
    shards = lay_out(config)
    assert len({shard.task.name for shard in shards}) == 6
    assert {(len(shard.budgets), shard.repeats, shard.settings.temperature) for shard in shards} == {(12, 3, 0.1)}
    assert max(max(shard.budgets) for shard in shards) == 32768 < config.model_args["max_model_len"] - 4096
