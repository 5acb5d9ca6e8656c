group: budget
task:
  - budget_aime
  - budget_gsm8k
  - budget_gpqa
  - budget_cruxeval
  - budget_bbh
  - budget_arc_challenge
aggregate_metric_list:
  - {metric: acc, aggregation: mean, weight_by_size: false}
metadata: {version: 1}
