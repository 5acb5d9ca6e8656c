"""What the middleware adds to vLLM's /metrics. Every label is the policy's or ours, never a client's own text."""

from prometheus_client import Counter, Gauge, Histogram

REQUESTS = Counter("tokenbudget_requests", "Requests that were served under a thinking budget.", ["task"])
GUESSED = Counter("tokenbudget_guessed_requests", "Those of them whose task the classifier chose.", ["task"])
UNBUDGETED = Counter("tokenbudget_unbudgeted_requests", "Requests that were served with no budget.", ["reason"])
BUDGET_TOKENS = Histogram(
    "tokenbudget_budget_tokens", "Thinking budgets given.", ["task"], buckets=(0, *(4**power for power in range(1, 9)))
)
CLOSED_THOUGHTS = Counter("tokenbudget_thoughts", "Thoughts, by what closed them.", ["closed_by"])
BARE_CLOSES = Counter("tokenbudget_bare_closes", "Thoughts that were left to vLLM's own close.", ["reason"])
BROKEN_CLOSES = Counter(
    "tokenbudget_broken_closes", "Answers that hold a thinking marker or start a new turn.", ["closed_by"]
)
WITHOUT_DEADLINE = Counter("tokenbudget_requests_without_deadline", "Requests exempt from a time limit.", ["reason"])
ANSWERS_OVER_THE_LIMIT = Counter("tokenbudget_answers_over_limit", "Replies whose answer alone outlasted the limit.")
IN_FLIGHT = Gauge("tokenbudget_in_flight", "Generating requests, running or waiting.", multiprocess_mode="livesum")
LOST_LINES = Counter("tokenbudget_log_lines_lost", "Lines that TOKENBUDGET_LOG's disk refused, or was too slow for.")


def _of_each_process(name: str, text: str, *labels: str) -> Gauge:
    return Gauge(f"tokenbudget_{name}", text, labels, multiprocess_mode="liveall")


LIMIT = _of_each_process("latency_limit_seconds", "The limit on the mean or the p95.", "statistic")
LATENCY = _of_each_process("latency_seconds", "What the recent requests got.", "statistic")
BUDGET_RATIO = _of_each_process("budget_ratio", "The recent budgets over the plan's: 1 is as planned.")
EXPECTED_ACCURACY = _of_each_process("expected_accuracy", "What the plan's curves expect of the recent budgets.")
OUT_OF_REACH = _of_each_process("limit_out_of_reach", "1 while the limit is broken even with no thinking.")
LEFT_SHARE = _of_each_process("left_share", "The share of the recent requests whose client left before the reply.")
RESERVE = _of_each_process("answer_reserve_seconds", "How long before the limit the deadline closes a thought.")
