include: budget_demo_short.yaml
task: budget_demo_long
metadata: {version: 1, questions: demo_long, grader: gsm8k}
