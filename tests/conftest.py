import csv
import os
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.support.engines import ENVIRONMENT, REFERENCE_DATA, ROOT, SMOLLM2, SMOLLM3_TOKENIZER, VLLM_ARGS
from tokenbudget import demo

os.environ.update(ENVIRONMENT)
# Tests run side by side, and vLLM's CPU build would bind every engine to the first core.
os.environ.update(OMP_NUM_THREADS="1", VLLM_CPU_OMP_THREADS_BIND="nobind")
os.environ.pop("TOKENBUDGET_DATA_DIR", None)
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT / "tests/support/startup"), os.getenv("PYTHONPATH")]))
ENGINE_FIXTURES = {"hf_thinker", "vllm_installed", "smollm2", "slurm", "wheel"}


def pytest_collection_modifyitems(items):
    for item in items:
        if ENGINE_FIXTURES & set(item.fixturenames):
            item.add_marker("engine")  # `make quick` leaves these out
    # The files with an engine take longest, so they go first, and the others keep both processes busy to the end.
    slow_files = {item.path for item in items if item.get_closest_marker("engine")}
    items.sort(key=lambda item: item.path not in slow_files)


@pytest.fixture(scope="session")
def require():
    """Skip where something is missing on a user's machine; in CI that is a failure."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)

    return check


@pytest.fixture(scope="session")
def reference_data(require):
    require(REFERENCE_DATA.is_dir(), "needs the reference data in ../shared/data")
    return REFERENCE_DATA


@pytest.fixture(scope="session")
def data_dir(reference_data, tmp_path_factory):
    """The real datasets, and made-up questions in GPQA's place."""
    folder = tmp_path_factory.mktemp("datasets")
    for dataset in (reference_data / "datasets").iterdir():
        (folder / dataset.name).symlink_to(dataset)
    (folder / "gpqa").mkdir()
    for config in ("gpqa_main", "gpqa_diamond"):
        with (folder / "gpqa" / f"{config}.csv").open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["Question", "Correct Answer", *(f"Incorrect Answer {n}" for n in (1, 2, 3))])
            writer.writerows(
                [f"Which list holds {n} alone?", *(f"[{n + step}]\n" for step in range(4))] for n in range(200)
            )
    return folder


@pytest.fixture
def datasets(data_dir, monkeypatch):
    monkeypatch.setenv("TOKENBUDGET_DATA_DIR", str(data_dir))


@pytest.fixture(scope="session")
def cli():
    """Run the `tokenbudget` command as a user would."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "tokenbudget", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def task_manager():
    from lm_eval.tasks import TaskManager

    return TaskManager()


@pytest.fixture(scope="session")
def hf_thinker(require):
    from tokenbudget.harness.loading import load_thinker

    require(find_spec("torch"), "needs the hf extra")
    return load_thinker("hf", demo.model_args("hf"))


@pytest.fixture(scope="session")
def vllm_installed(require):
    require(find_spec("vllm"), "needs vLLM, which `make test` installs")


@pytest.fixture(scope="session")
def smollm2(require):
    require((SMOLLM2 / "model.safetensors").exists(), "needs SmolLM2, which `make test` downloads")
    return SMOLLM2


@pytest.fixture(scope="session")
def smollm3_tokenizer(require):
    require((SMOLLM3_TOKENIZER / "tokenizer.json").exists(), "needs SmolLM3's tokenizer, which `make test` downloads")
    return SMOLLM3_TOKENIZER


@pytest.fixture(scope="module")
def start_vllm(vllm_installed):
    """Engines end with their module: an idle one still takes a core."""
    from tokenbudget.harness.loading import load_thinker

    started = []

    def start(model, **arguments):
        started.append(load_thinker("vllm", {"pretrained": str(model)} | VLLM_ARGS | arguments))
        return started[-1]

    yield start
    for thinker in started:
        thinker.lm.model.llm_engine.engine_core.shutdown()
