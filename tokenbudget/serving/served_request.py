"""One generating request, from its arrival at the middleware to the end of its reply."""

from dataclasses import dataclass

from tokenbudget.policies.governor import Ticket
from tokenbudget.serving.exemptions import Reason
from tokenbudget.serving.thoughts import Thoughts


@dataclass
class ServedRequest:
    """A body that is no JSON object keeps the defaults, and vLLM gives its own error."""

    body: bytes  # as vLLM gets it
    ticket: Ticket | None = None  # from the policy's governor
    is_guessed: bool = False  # the classifier chose its task
    budget: int | None = None
    why_no_budget: Reason | None = None
    budget_cap: int | None = None  # from the client's own limits
    prompts: int = 1  # several in a batch
    choices: int | None = None  # over all its prompts
    hides_counts: bool = False  # the middleware asked for the token counts, and the client did not
    thoughts: Thoughts | None = None

    @property
    def task(self) -> str | None:
        """One of the policy's."""
        return self.ticket.task if self.ticket else None
