"""One message, with its remedy, for an engine that cannot start or that dies."""

import ctypes
import re
from collections.abc import Iterator
from contextlib import contextmanager

from tokenbudget.basics.errors import EngineError

_LESS_MEMORY = "lower gpu_memory_utilization, max_num_seqs or max_model_len in model_args"
DIED = (
    "vLLM's engine died, and its own log above has the cause. Nothing was scored for the questions in flight. "
    f"If it ran out of memory, {_LESS_MEMORY}, or give the job more RAM. A sweep resumes where it stopped."
)
_NEWER_DRIVER = (
    "Update the driver (CUDA 13 needs 580 or later), install builds of vLLM and torch for the driver's CUDA, or "
    "install NVIDIA's cuda-compat package and set VLLM_ENABLE_CUDA_COMPATIBILITY=1. `module load cuda` does not help."
)
_OLD_DRIVER = re.compile(r"(?i)driver.{0,40}(too old|insufficient)|unsupported toolchain")


def check_driver() -> None:
    """A driver runs every CUDA of its own major version, and no later one."""
    try:
        import torch
    except ImportError:
        return
    driver, needed = _driver_cuda(), torch.version.cuda
    if driver and needed and driver // 1000 < int(needed.partition(".")[0]):
        raise EngineError(
            f"The NVIDIA driver is too old: it supports CUDA {driver // 1000}.{driver % 1000 // 10}, and torch is "
            f"built for CUDA {needed}. {_NEWER_DRIVER}"
        )


def _driver_cuda() -> int | None:
    """The driver's CUDA version, such as 12040 for 12.4. Asking does not start CUDA, so the engine can still fork."""
    version = ctypes.c_int()
    try:
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    except OSError:
        return None
    return version.value


@contextmanager
def explained_start() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ImportError) as error:
        if isinstance(error, EngineError):
            raise
        if re.search("(?i)cuda|driver|device|engine", str(error)):
            check_driver()  # vLLM's own process has the cause, and passes on only that it failed
        if _OLD_DRIVER.search(str(error)):
            raise EngineError(f"The NVIDIA driver is too old for the installed CUDA. {_NEWER_DRIVER}") from error
        if "initialization failed" in str(error):
            raise EngineError(
                f"vLLM's engine did not start, and its own log above has the cause. If it is memory, {_LESS_MEMORY}, "
                "or raise tensor_parallel_size."
            ) from error
        cause = str(error).strip().partition("\n")[0]
        raise EngineError(f"The engine did not start: {cause}") from error
