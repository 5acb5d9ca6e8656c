include: _common.yml
task: budget_math500
doc_to_text: |-
  {{question}}

  Reply with the final answer only, inside \boxed{}.
generation_kwargs:
  answer_prefix: 'Answer: \boxed{'
  max_gen_toks: 96
metadata: {version: 1, questions: math500, grader: math}
