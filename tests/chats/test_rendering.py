"""Our rendering against vLLM's own code, on every real chat template that `trl` ships."""

import copy
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support import scripted
from tests.support.conversations import CONVERSATIONS
from tokenbudget import TokenBudgetError, demo
from tokenbudget.chats.rendering import render_as_served
from tokenbudget.chats.request import chat_body


def by_vllm(body, tokenizer, template, model):
    from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
    from vllm.renderers import chat_utils, hf

    request = ChatCompletionRequest(**copy.deepcopy(body))
    tools = request.tools and [tool.model_dump() for tool in request.tools]
    form = hf.resolve_chat_template_content_format(template, tools, "auto", tokenizer, model_config=model)
    conversation, *_ = chat_utils.parse_chat_messages(request.messages, model, form)
    arguments = request.build_chat_params(template, "auto").chat_template_kwargs
    return hf.safe_apply_chat_template(
        model, tokenizer, conversation, tools=tools, chat_template=template, tokenize=False, **arguments
    )


def outcome(render, refusal):
    try:
        return render()
    except refusal:
        return "refused"


def test_each_request_is_rendered_as_vllm_renders_it(vllm_installed, require):
    from transformers import AutoTokenizer
    from vllm.config import ModelConfig
    from vllm.exceptions import VLLMValidationError

    require(trl := find_spec("trl"), "needs trl's chat templates")
    paths = [path for path in Path(trl.origin).parent.glob("chat_templates/*.jinja") if "training" not in path.name]
    tokenizer, model = AutoTokenizer.from_pretrained(demo.MODEL, bos_token="<|im_start|>"), ModelConfig(str(demo.MODEL))
    differing, rendered = [], 0
    for path in paths:
        for name, body in CONVERSATIONS.items():
            template = path.read_text()
            theirs = outcome(lambda: by_vllm(body, tokenizer, template, model), VLLMValidationError)  # noqa: B023
            ours = outcome(lambda: render_as_served(chat_body(body), tokenizer, template, {}), TokenBudgetError)  # noqa: B023
            differing += [(path.stem, name)] * (ours != theirs)
            rendered += theirs != "refused"
    assert differing == [] and rendered > 3 * len(paths) > 100


def test_an_assistants_refusal_is_kept_as_in_vllm_0_35_although_0_32_drops_it():
    turns = [{"role": "assistant", "content": None, "refusal": "I cannot."}, {"role": "user", "content": "Why?"}]
    template = "{% for message in messages %}{{ message.content }}|{% endfor %}"
    body = chat_body({"messages": [{"role": "user", "content": "How?"}, *turns]})
    assert render_as_served(body, scripted.tokenizer((), template), template, {}) == "How?|I cannot.|Why?|"


def test_a_request_that_the_template_refuses_is_named():
    from types import SimpleNamespace

    def refuse(*arguments, **options):
        raise ValueError("no system role")

    pytest.importorskip("transformers")
    tokenizer = SimpleNamespace(get_chat_template=lambda source, tools: "", apply_chat_template=refuse)
    with pytest.raises(TokenBudgetError, match=r"ends in ' Why\? '.*no system role"):
        render_as_served(CONVERSATIONS["one turn"], tokenizer, None, {})
