from tokenbudget.cli.options import AnswerTokens, PlanFile
from tokenbudget.cli.output import warn


def policy(plan: PlanFile, answer_tokens: AnswerTokens = None) -> None:
    """Print a plan as JSON for vLLM's server: each task's request fields, and the flags that they need."""
    from tokenbudget import planning

    exported = planning.policy(planning.Plan.read(plan), answer_tokens)
    warn(exported.notes)
    print(exported.to_json(), end="")
