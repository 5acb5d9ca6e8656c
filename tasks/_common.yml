class: !function tokenbudget.harness.task.BudgetTask
doc_to_target: target
