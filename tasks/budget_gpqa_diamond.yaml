include: budget_arc_challenge.yaml
task: budget_gpqa_diamond
metadata: {version: 1, questions: gpqa_diamond, grader: gpqa}
