import pytest

from tokenbudget.basics.errors import EngineError
from tokenbudget.engines.failures import explained_start

NO_CAUSE = "Engine core initialization failed. See root cause above. Failed core proc(s): {}"


@pytest.mark.parametrize(
    ("raised", "driver", "message"),
    [
        (NO_CAUSE, 12040, "supports CUDA 12.4, and torch is built for CUDA 13.0. Update the driver"),
        (NO_CAUSE, 13000, "did not start.*gpu_memory_utilization"),
        (NO_CAUSE, None, "did not start.*gpu_memory_utilization"),
        ("The NVIDIA driver on your system is too old (found version 12020).", None, "too old.*580"),
    ],
)
def test_an_engine_that_does_not_start_gets_its_remedy(monkeypatch, raised, driver, message):
    monkeypatch.setattr("tokenbudget.engines.failures._driver_cuda", lambda: driver)
    monkeypatch.setattr("torch.version.cuda", "13.0")
    with pytest.raises(EngineError, match=message), explained_start():
        raise RuntimeError(raised)
