include: _common.yml
task: budget_arc_challenge
doc_to_text: |-
  {{question}}

  Reply with the letter of the correct option only, inside \boxed{}.
generation_kwargs:
  answer_prefix: 'Answer: \boxed{'
  max_gen_toks: 32
metadata: {version: 1, questions: arc_challenge, grader: arc_challenge}
