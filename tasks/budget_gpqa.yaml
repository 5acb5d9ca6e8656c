include: budget_arc_challenge.yaml
task: budget_gpqa
metadata: {version: 1, questions: gpqa, grader: gpqa}
