"""What the middleware adds to vLLM's /metrics. Every label is the policy's or ours, never a client's own text."""

from prometheus_client import Counter, Gauge, Histogram

REQUESTS = Counter("tokenbudget_requests", "Requests that were served under a thinking budget.", ["task"])
UNBUDGETED = Counter("tokenbudget_unbudgeted_requests", "Requests that were served with no budget.", ["reason"])
BUDGETS = Histogram(
    "tokenbudget_budget_tokens", "Thinking budgets given.", ["task"], buckets=(0, *(4**power for power in range(1, 9)))
)
IN_FLIGHT = Gauge("tokenbudget_in_flight", "Generating requests, running or waiting.", multiprocess_mode="livesum")
