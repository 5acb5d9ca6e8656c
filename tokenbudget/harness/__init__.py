"""All that touches lm-eval: activation, model classes, tasks, datasets and records."""
