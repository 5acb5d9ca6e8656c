"""One row of a file as a chat request, whichever tool wrote it."""

import json
import re
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.rows.named_rows import QuestionRow, is_blank, nested

ChatBody = dict[str, Any]  # the fields of a chat completion that shape its prompt
CHAT_COLUMNS, TEXT_COLUMNS = ("messages", "conversations", "body"), ("question", "prompt")
PROMPT_FIELDS = ("tools", "documents", "chat_template_kwargs", "reasoning_effort")
TEXT_PARTS = ("text", "input_text", "output_text", "refusal", "thinking")
_ROLES = {role: role for role in ("system", "developer", "user", "assistant", "tool")}
_ROLES |= {"human": "user", "observation": "tool", "function_response": "tool"}
_ROLES |= dict.fromkeys(("gpt", "chatgpt", "bot", "model", "function_call"), "assistant")
_STARTS_LIKE_TURNS = re.compile(r"""\s*\[\s*\{\s*['"](role|content|from|value)['"]\s*:""")
_MESSAGE_KEYS = ("content", "name", "tool_calls", "tool_call_id", "reasoning", "reasoning_content")
_MEDIA_COLUMNS = ("image", "images", "audio", "audios", "video", "videos")


def holds_turns(cell: Any) -> bool:
    return isinstance(cell, list) or (isinstance(cell, str) and bool(_STARTS_LIKE_TURNS.match(cell)))


def unwrapped(row: QuestionRow) -> QuestionRow:
    """An OpenAI batch line has its request under `body`."""
    body = nested(row.get("body"))
    if not isinstance(body, dict):
        return row
    if "messages" not in body:
        raise TokenBudgetError("Its body has no messages. Only requests to /v1/chat/completions can be measured.")
    return body | {key: cell for key, cell in row.items() if key != "body" and not is_blank(cell)}


def chat_body(row: QuestionRow) -> ChatBody:
    """A final assistant turn is the reply that was logged, and is left off."""
    if media := next((name for name in _MEDIA_COLUMNS if row.get(name) not in (None, "", [])), None):
        raise TokenBudgetError(f"It has {media}, and only text can be measured.")
    if row.get("continue_final_message") is True:
        raise TokenBudgetError("It continues its final message, so it starts no thought.")
    messages = [_message(turn) for turn in _turns(row)]
    if (system := _system(row.get("system"))) and messages[0]["role"] != "system":
        messages.insert(0, _message({"role": "system", "content": system}))
    while messages and messages[-1]["role"] == "assistant":
        messages.pop()
    if not any(each["role"] == "user" and text_of(each).strip() for each in messages):
        raise TokenBudgetError("Its messages hold no text from a user.")
    body: ChatBody = {"messages": messages} | {name: value for name in PROMPT_FIELDS if (value := _field(row, name))}
    if str(row.get("add_generation_prompt")).lower() == "false":
        body["add_generation_prompt"] = False
    try:
        json.dumps(body, ensure_ascii=False, allow_nan=False).encode()
    except (TypeError, ValueError, RecursionError):
        raise TokenBudgetError("It holds a value that no JSON request can.") from None
    return body


def _system(cell: Any) -> Any:
    """Text, or a list of blocks as in Anthropic's API, which a CSV file holds as JSON."""
    if is_blank(cell):
        return None
    blocks = nested(cell)
    if isinstance(cell, str) and not (
        isinstance(blocks, list) and all(isinstance(each, dict) and "text" in each for each in blocks)
    ):
        return cell
    return [blocks] if isinstance(blocks, dict) else blocks if isinstance(blocks, list) else str(cell)


def _turns(row: QuestionRow) -> list[Any]:
    name = next((name for name in (*CHAT_COLUMNS[:2], *TEXT_COLUMNS) if not is_blank(row.get(name))), None)
    if name is None:
        raise TokenBudgetError("It has no messages.")
    if name in TEXT_COLUMNS and not holds_turns(row[name]) and not isinstance(row[name], dict):
        return [{"role": "user", "content": str(row[name])}]
    if not isinstance(turns := nested(row[name]), list) or not turns:
        raise TokenBudgetError(f'Its {name} must be a list in JSON, such as [{{"role": "user", "content": "Why?"}}].')
    return turns


def _message(turn: Any) -> dict[str, Any]:
    if not isinstance(turn, dict):
        raise TokenBudgetError(f"A message is {turn!r:.40}, and must be an object with a role and its content.")
    speaker = str(turn.get("role", turn.get("from"))).strip().lower()
    if speaker not in _ROLES:
        raise TokenBudgetError(f"A message's role is {speaker!r:.40}; it must be system, user, assistant or tool.")
    if speaker == "function_call":
        call = {"id": "call", "type": "function", "function": nested(turn.get("value"))}
        turn = {"role": "assistant", "content": None, "tool_calls": [call]}
    elif "role" not in turn:  # ShareGPT's
        turn = {"content": turn.get("value")} | ({"tool_call_id": "call"} if _ROLES[speaker] == "tool" else {})
    message = {"role": _ROLES[speaker]} | {key: value for key, value in turn.items() if key in _MESSAGE_KEYS}
    if message["role"] == "assistant" and not message.get("content") and isinstance(turn.get("refusal"), str):
        message["content"] = turn["refusal"] or message.get("content")
    _check_content(message)
    if calls := message.get("tool_calls"):
        message["tool_calls"] = [_call(call) for call in (calls if isinstance(calls, list) else [None])]
    return message


def _check_content(message: dict[str, Any]) -> None:
    content = message.get("content")
    if content is None and message["role"] != "assistant":
        raise TokenBudgetError(f"A {message['role']} message has no content.")
    for part in content if isinstance(content, list) else [content or ""]:
        kind = part.get("type", next(iter(part), None)) if isinstance(part, dict) else "text"
        if kind not in TEXT_PARTS:
            raise TokenBudgetError(f"A message holds {kind!r:.40}, and only text can be measured.")
        if not isinstance(text_of_part(part), str) or isinstance(content, dict):
            raise TokenBudgetError(f"A message's content is {content!r:.40}, and must be text or a list of text parts.")


def _call(call: Any) -> dict[str, Any]:
    function = call.get("function") if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise TokenBudgetError("Each of a message's tool_calls needs a function with a name.")
    arguments = function.get("arguments") or "{}"
    as_sent = arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False, default=str)
    return {"id": call.get("id", "call"), "type": "function", "function": function | {"arguments": as_sent}}


def _field(row: QuestionRow, name: str) -> Any:
    if is_blank(value := nested(row.get(name))):
        return None
    kind = {"chat_template_kwargs": dict, "reasoning_effort": str}.get(name, list)
    if not isinstance(value, kind):
        raise TokenBudgetError(f"Its {name} is {value!r:.40}, which is not what a chat request has there.")
    return [_tool(tool) for tool in value] if name == "tools" and isinstance(value, list) else value


def _tool(tool: Any) -> dict[str, Any]:
    """ShareGPT's files list the bare functions."""
    function = tool.get("function", tool) if isinstance(tool, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise TokenBudgetError("Each of its tools must be a function with a name.")
    is_deferred = tool.get("defer_loading") if "function" in tool else None
    return {"type": "function", "function": function} | ({} if is_deferred is None else {"defer_loading": is_deferred})


def text_of_part(part: Any) -> Any:
    if not isinstance(part, dict):
        return part
    return next((part[key] for key in ("text", "refusal", "thinking") if key in part), None)


def texts_of(message: dict[str, Any]) -> list[str]:
    content = message.get("content")
    if content is None:
        return []
    return [text_of_part(part) for part in content] if isinstance(content, list) else [content]


def text_of(message: dict[str, Any]) -> str:
    return "\n".join(filter(None, texts_of(message)))


def last_question(body: ChatBody) -> str:
    return next(text_of(each) for each in reversed(body["messages"]) if each["role"] == "user")


def switches_thinking_off(body: ChatBody) -> bool:
    arguments = body.get("chat_template_kwargs", {})
    is_off = any(arguments.get(switch) is False for switch in ("enable_thinking", "thinking"))
    return is_off or (body.get("reasoning_effort") == "none" and not arguments.get("enable_thinking"))
