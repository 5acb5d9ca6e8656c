include: budget_aime.yaml
task: budget_aime25
metadata: {version: 1, questions: aime25, grader: aime}
