"""What the middleware reads from vLLM's web application. Inside any other application, all of it is unknown."""

import functools
import logging
import math
import sys
from typing import Any

from tokenbudget.policies.policy import BUDGET
from tokenbudget.serving.asgi import Message

logger = logging.getLogger(__name__)


class VllmState:
    def __init__(self, scope: Message) -> None:
        state = getattr(scope.get("app"), "state", None)
        model = getattr(getattr(state, "vllm_config", None), "model_config", None)
        self.engine: Any = getattr(state, "engine_client", None)
        self.arguments: Any = getattr(state, "args", None)  # of `vllm serve`
        self.architecture: str | None = getattr(getattr(model, "hf_config", None), "model_type", None)
        self.context_tokens: float = getattr(model, "max_model_len", math.inf)
        self.always_counts_tokens: bool = getattr(self.arguments, "enable_force_include_usage", False)


@functools.cache
def responses_take_a_budget() -> bool:
    """Older versions of vLLM would ignore the field, and the reply's header would name a budget that did not hold."""
    request = getattr(sys.modules.get("vllm.entrypoints.openai.responses.protocol"), "ResponsesRequest", None)
    if request is None or BUDGET in request.model_fields:
        return True
    logger.warning("This vLLM takes no thinking budget on /v1/responses, so tokenbudget sets none there. 0.35 does.")
    return False
