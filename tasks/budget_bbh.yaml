include: _common.yml
task: budget_bbh
doc_to_text: |-
  {{question}}

  Reply with "Answer:" followed by {{form}}, and nothing else.
generation_kwargs:
  answer_prefix: 'Answer:'
  max_gen_toks: 96
metadata: {version: 1, questions: bbh, grader: bbh}
