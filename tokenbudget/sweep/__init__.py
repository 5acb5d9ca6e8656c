"""A grid of budgets measured with one thought per question, in shards that resume, here or on SLURM."""
