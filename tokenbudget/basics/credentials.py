"""The arguments that hold a secret, which no file of ours may store."""

from collections.abc import Mapping
from typing import Any

HUB_TOKENS = ("hf_token", "token", "use_auth_token")
SECRETS = (*HUB_TOKENS, "api_key", "auth_token", "header", "headers")


def without_secrets(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if key not in SECRETS}


def hub_token(model_args: Mapping[str, Any]) -> str | None:
    return next((token for key in HUB_TOKENS if isinstance(token := model_args.get(key), str)), None)
