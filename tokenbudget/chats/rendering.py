"""What vLLM's chat route hands a chat template for a request. The tests hold it to real vLLM's own rendering."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from jinja2 import TemplateError, nodes

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.chats.request import ChatBody, text_of, texts_of

CHAT = "chat_request"  # the key under which a task's document holds its request, as JSON


class ServedChat(list[dict[str, Any]]):
    """A request's messages, which keep its other fields while they pass through lm-eval."""

    def __init__(self, body: ChatBody) -> None:
        super().__init__(body["messages"])
        self.body = body


def render_as_served(body: ChatBody, tokenizer: Any, source: str | None, arguments: dict[str, Any]) -> str:
    """`arguments` are the sweep's own for the template. As on the server, a request's win."""
    tools = [_tool(each) for each in body.get("tools", ())] or None
    template = tokenizer.get_chat_template(source, tools)
    messages = [_message(each, _loops_over_content(template)) for each in body["messages"]]
    if any(each["role"] == "developer" for each in messages) and not _names_developers(template):
        messages = _without_developers(messages)
    options = arguments | (
        {"enable_thinking": body["reasoning_effort"] != "none"} if "reasoning_effort" in body else {}
    )
    options |= body.get("chat_template_kwargs", {}) | {"add_generation_prompt": True}
    options |= {name: body[name] for name in ("documents", "reasoning_effort", "add_generation_prompt") if name in body}
    options |= {"tools": tools, "chat_template": template, "tokenize": False}
    try:
        return str(tokenizer.apply_chat_template(messages, **options))
    except Exception as error:  # a template is a program, and may refuse in any way
        question = text_of(body["messages"][-1])
        raise TokenBudgetError(
            f"The chat template refuses the request that ends in {question!r:.60}, and so would the server: {error}"
        ) from None


def _tool(tool: dict[str, Any]) -> dict[str, Any]:
    """Templates print a tool as JSON, so the order of its keys matters, and so do its nulls."""
    function, deferred = tool["function"], {key: tool[key] for key in tool.keys() & {"defer_loading"}}
    usual = {key: function.get(key) for key in ("name", "description", "parameters")}
    stated = {key: function[key] for key in ("strict", "defer_loading") if function.get(key) is not None}
    inherited = {key: value for key, value in deferred.items() if key not in stated}
    return {"type": "function", "function": usual | stated | inherited} | deferred


def _message(sent: dict[str, Any], wants_parts: bool) -> dict[str, Any]:
    role = sent["role"]
    if role == "system":
        sent = sent | {"content": list(_without_billing_lines(texts_of(sent)))}
    parts = [{"type": "text", "text": text} for text in texts_of(sent)]
    joined = "\n".join(texts_of(sent)) if wants_parts else text_of(sent)
    message = {"role": role, "content": parts if wants_parts and role != "tool" else joined}
    if role == "assistant":
        if sent.get("tool_calls"):
            message["tool_calls"] = [_call(each) for each in sent["tool_calls"]]
        thoughts = (sent[key] for key in ("reasoning", "reasoning_content") if sent.get(key) is not None)
        if (thought := next(thoughts, None)) is not None:
            message |= {"reasoning": thought, "reasoning_content": thought}
    if role == "tool" and "tool_call_id" in sent:
        message["tool_call_id"] = sent["tool_call_id"]
    return message | ({"name": sent["name"]} if isinstance(sent.get("name"), str) else {})


def _without_billing_lines(texts: list[str]) -> Iterator[str]:
    """The server drops the line that Claude Code starts a system prompt with, which differs in every request."""
    for text in texts:
        if not text.startswith("x-anthropic-billing-header"):
            yield text
        elif rest := text.partition("\n")[2]:
            yield rest


def _call(call: dict[str, Any]) -> dict[str, Any]:
    """Templates take the arguments as an object. The server puts an empty one for any that are not."""
    arguments = None
    with suppress(ValueError, RecursionError):
        arguments = json.loads(call["function"]["arguments"])
    function = {"arguments": arguments if isinstance(arguments, dict) else {}, "name": call["function"]["name"]}
    return {"id": call["id"], "function": function, "type": "function"}


def _names_developers(template: str) -> bool:
    return any(f"{quote}developer{quote}" in template for quote in "'\"")


def _without_developers(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """They become the system's, and all of those become the first message."""
    messages = [each | {"role": "system"} if each["role"] == "developer" else each for each in messages]
    if all(each["role"] != "system" for each in messages[1:]):
        return messages
    instructions = "\n\n".join(filter(None, (text_of(each) for each in messages if each["role"] == "system")))
    return [{"role": "system", "content": instructions}, *(each for each in messages if each["role"] != "system")]


@cache
def _loops_over_content(template: str) -> bool:
    """Such a template gets each message's content as a list of parts, and any other gets it as one text."""
    from transformers.utils.chat_template_utils import _compile_jinja_template

    try:
        tree = _compile_jinja_template(template).environment.parse(template)
    except TemplateError:
        return False
    turns = {loop.target.name for loop in tree.find_all(nodes.For) if _is_a_loop_over_turns(loop)}

    def is_content(node: nodes.Node) -> bool:
        node = _undressed(node)
        key = node.attr if isinstance(node, nodes.Getattr) else getattr(getattr(node, "arg", None), "value", None)
        return key == "content" and _name_of(node.node) in turns

    in_macros: dict[int, set[str]] = {}  # by loop: the parameters of its macro that are given some content
    for macro in tree.find_all(nodes.Macro):
        calls = [call for call in tree.find_all(nodes.Call) if _name_of(call.node) == macro.name]
        given = [(name.name, value) for call in calls for name, value in zip(macro.args, call.args, strict=False)]
        given += [(keyword.key, keyword.value) for call in calls for keyword in call.kwargs]
        in_macros |= {
            id(loop): {name for name, value in given if is_content(value)} for loop in macro.find_all(nodes.For)
        }
    return any(
        is_content(loop.iter) or _name_of(loop.iter) in in_macros.get(id(loop), {"content"})
        for loop in tree.find_all(nodes.For)
    )


def _is_a_loop_over_turns(loop: nodes.For) -> bool:
    return isinstance(loop.target, nodes.Name) and "messages" in (_name_of(_undressed(loop.iter)) or "")


def _undressed(node: Any) -> Any:
    """Less its filters and slices."""
    while isinstance(node, nodes.Filter) or isinstance(getattr(node, "arg", None), nodes.Slice):
        node = node.node
    return node


def _name_of(node: Any) -> str | None:
    return node.name if isinstance(node, nodes.Name) else None
