include: _common.yml
task: budget_aime
doc_to_text: |-
  {{question}}

  The answer is an integer from 0 to 999. Reply with the final number only, inside \boxed{}.
generation_kwargs:
  answer_prefix: 'Answer: \boxed{'
  max_gen_toks: 32
metadata: {version: 1, questions: aime, grader: aime}
