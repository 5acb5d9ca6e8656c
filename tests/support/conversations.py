"""Chat requests that use all that a prompt can hold."""

TOOL = {"type": "function", "function": {"parameters": {"type": "object", "properties": {}}, "name": "now", "x": 1}}
CALL = {"type": "function", "id": "abc123xyz", "function": {"name": "now", "arguments": '{"zone": "é"}'}}
PARTS = [{"type": "text", "text": "One."}, {"type": "text", "text": " Two? "}]
CONVERSATIONS = {
    "one turn": {"messages": [{"role": "user", "content": " Why? "}]},
    "a history": {
        "messages": [
            {"role": "system", "content": "Be brief."},
            {"role": "user", "content": "Hello", "name": "ann"},
            {"role": "assistant", "content": "Hi.", "reasoning_content": "Greet."},
            {"role": "user", "content": PARTS},
        ]
    },
    "a developer": {
        "messages": [
            {"role": "system", "content": PARTS},
            {"role": "developer", "content": "Be kind."},
            {"role": "user", "content": "Why?"},
        ],
        "reasoning_effort": "low",
        "chat_template_kwargs": {"thinking": True},
    },
    "two efforts, a billing line and a deferred tool": {
        "messages": [
            {"role": "system", "content": [{"type": "text", "text": "x-anthropic-billing-header: cch=1"}, *PARTS]},
            {"role": "user", "content": "Why?"},
        ],
        "reasoning_effort": "low",
        "chat_template_kwargs": {"reasoning_effort": "high"},
        "tools": [TOOL | {"defer_loading": True}],
    },
    "no generation prompt": {"messages": [{"role": "user", "content": "Why?"}], "add_generation_prompt": False},
    "a tool loop": {
        "messages": [
            {"role": "user", "content": "When?"},
            {"role": "assistant", "content": None, "tool_calls": [CALL], "reasoning": "Ask."},
            {"role": "tool", "tool_call_id": "abc123xyz", "content": PARTS},
        ],
        "tools": [TOOL],
    },
}
