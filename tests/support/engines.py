"""Real vLLM on this machine, for tests and benchmarks: offline, and on loopback only."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

ROOT = Path(__file__).parents[2]
SMOLLM2 = ROOT / ".cache" / "SmolLM2-135M-Instruct"
SMOLLM3_TOKENIZER = ROOT / ".cache" / "SmolLM3-3B"
QWEN3_TOKENIZER = ROOT / ".cache" / "qwen3-tokenizer"
REFERENCE_DATA = ROOT.parent / "shared" / "data"
FIXTURES_DEVICE = "CPU (AMD EPYC)"  # on any other, a stored sweep rightly times itself again
ENVIRONMENT = {
    "HF_HUB_OFFLINE": "1",
    "HF_DATASETS_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_CPU_KVCACHE_SPACE": "2",
}
# Otherwise vLLM's CPU build starts one more process, which takes long to import vLLM and then spins while it is idle.
FEWER_PROCESSES = {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
VLLM_ARGS = {"dtype": "float32", "enforce_eager": True, "max_model_len": 2048, "block_size": 32}
# With these fields the toy model can neither close its thought nor end its turn, until a close is forced on it.
ENDLESS_THOUGHT = {
    "logit_bias": {"256": -100, "258": -100, "260": -100},
    "structured_outputs": {"regex": "Answer: [0-4]"},
}


def metric(url, name):
    """A name with no labels finds the first series of that name."""
    lines = httpx.get(f"{url}/metrics", trust_env=False).text.splitlines()
    return next((float(line.split()[-1]) for line in lines if line.startswith((name + " ", name + "{"))), None)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def process_group(command, **options):
    """A process, with its children, that is gone afterwards.

    It stays in our session: Linux shares the CPU out by session, and a spinning engine in another starves its client.
    """
    process = subprocess.Popen(list(map(str, command)), process_group=0, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(15)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.05)
    return result


@contextmanager
def vllm_server(model, flags, log):
    """Yields the URL of a `vllm serve`."""
    with vllm_process(model, flags, log) as (url, _):
        yield url


@contextmanager
def vllm_process(model, flags, log):
    """Yields the URL and the process."""
    port = free_port()
    command = [Path(sys.executable).with_name("vllm"), "serve", model, "--host", "127.0.0.1", "--port", port]
    command += ["--dtype", "float32", "--enforce-eager", "--max-model-len", 2048, "--block-size", 32]
    command += ["--disable-uvicorn-access-log", *flags]
    environment = os.environ | FEWER_PROCESSES
    with log.open("w") as file, process_group(command, env=environment, stdout=file, stderr=file) as server:

        def is_up():
            assert server.poll() is None, log.read_text()[-3000:]
            with suppress(httpx.HTTPError):
                return httpx.get(f"http://127.0.0.1:{port}/health", trust_env=False).is_success

        wait_for(is_up, 900, "vllm serve")
        yield f"http://127.0.0.1:{port}", server
