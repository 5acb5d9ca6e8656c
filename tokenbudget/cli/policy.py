from tokenbudget.cli.options import AnswerTokens, PlanFile
from tokenbudget.cli.output import complain, warn


def policy(plan: PlanFile, answer_tokens: AnswerTokens = None) -> None:
    """Print a plan as JSON for vLLM's server: each task's request fields, and the command that applies them."""
    from tokenbudget import planning

    exported = planning.policy(planning.Plan.read(plan), answer_tokens)
    warn(exported.notes)
    complain("serve it with", exported.serve_command())
    print(exported.to_json(), end="")
