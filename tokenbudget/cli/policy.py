from tokenbudget.cli.options import AnswerTokens, Classify, PlanFile
from tokenbudget.cli.output import complain, warn


def policy(plan: PlanFile, answer_tokens: AnswerTokens = None, classify: Classify = None) -> None:
    """Print a plan as JSON for vLLM's server: each task's request fields, and the command that applies them."""
    from tokenbudget import planning
    from tokenbudget.policies.serve_flags import batch_warning

    exported = planning.policy(planning.Plan.read(plan), answer_tokens, classify)
    if exported.classifier:
        complain("classifier", exported.classifier.summary)
    warn(filter(None, [*exported.notes, batch_warning(exported.server_flags)]))
    complain("serve it with", exported.serve_command())
    print(exported.to_json(), end="")
