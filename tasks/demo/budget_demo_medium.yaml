include: budget_demo_short.yaml
task: budget_demo_medium
metadata: {version: 1, questions: demo_medium, grader: gsm8k}
