include: _common.yml
task: budget_cruxeval
doc_to_text: |-
  ```python
  {{code}}
  ```

  What does f({{input}}) return? Reply with "Answer:" followed by the value as a Python literal, with strings in quotes, and nothing else.
generation_kwargs:
  answer_prefix: 'Answer:'
  max_gen_toks: 160
metadata: {version: 1, questions: cruxeval, grader: cruxeval}
