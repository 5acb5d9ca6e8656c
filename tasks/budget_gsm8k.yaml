include: _common.yml
task: budget_gsm8k
doc_to_text: |-
  {{question}}

  Reply with the final number only, inside \boxed{}.
generation_kwargs:
  answer_prefix: 'Answer: \boxed{'
  max_gen_toks: 32
metadata: {version: 1, questions: gsm8k, grader: gsm8k}
