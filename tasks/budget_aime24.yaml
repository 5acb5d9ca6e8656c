include: budget_aime.yaml
task: budget_aime24
metadata: {version: 1, questions: aime24, grader: aime}
