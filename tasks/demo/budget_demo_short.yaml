# Synthetic questions for the bundled toy model.
include: ../_common.yml
task: budget_demo_short
doc_to_text: question
generation_kwargs:
  answer_prefix: 'Answer:'
  max_gen_toks: 16
metadata: {version: 1, questions: demo_short, grader: gsm8k}
