"""Runs first in each Python that a test starts. With SPY_LOG, it logs the token ids that `lm_eval` hands to vLLM."""

import gc
import json
import os
import sys
from pathlib import Path

gc.set_threshold(100_000)  # collecting garbage takes a tenth of the time to import an engine

if "SPY_LOG" in os.environ and any(argument.endswith("/lm_eval") for argument in sys.orig_argv[:2]):
    from vllm.v1.engine.core_client import InprocClient, SyncMPClient

    def logged(self, request):
        with Path(os.environ["SPY_LOG"]).open("a") as log:
            print(json.dumps(request.prompt_token_ids), file=log)
        return stock[type(self)](self, request)

    stock = {client: client.add_request for client in (InprocClient, SyncMPClient)}
    InprocClient.add_request = SyncMPClient.add_request = logged
