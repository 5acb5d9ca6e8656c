"""On PYTHONPATH, it logs the token ids that `lm_eval` hands to vLLM's engine."""

import json
import os
import sys
from pathlib import Path

if any(argument.endswith("/lm_eval") for argument in sys.orig_argv[:2]):
    from vllm.v1.engine.core_client import InprocClient, SyncMPClient

    def logged(self, request):
        with Path(os.environ["SPY_LOG"]).open("a") as log:
            print(json.dumps(request.prompt_token_ids), file=log)
        return stock[type(self)](self, request)

    stock = {client: client.add_request for client in (InprocClient, SyncMPClient)}
    InprocClient.add_request = SyncMPClient.add_request = logged
