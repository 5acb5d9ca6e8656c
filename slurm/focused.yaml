# The paper's tasks, measured only as far as one plan needs: tokenbudget sweep (or submit) slurm/focused.yaml
model: vllm
model_args:
  pretrained: Qwen/Qwen3-8B
  dtype: bfloat16
  max_model_len: 40960  # Qwen3-8B's own limit: 32768 thinking tokens, and 8192 for the prompt and the answer
  gpu_memory_utilization: 0.9
tasks: [budget]
budgets:  # each grid runs to where Table I's curve levels off, or to the paper's largest budget
  aime: [0, 64, 256, 512, 1024, 2048, 4096, 8192, 12288, 16384, 24576, 32768]
  gpqa: [0, 32, 128, 256, 512, 1024, 2048, 3072, 4096, 6144, 8192, 16384]
  cruxeval: [0, 32, 128, 256, 512, 768, 1024, 1536, 2048, 3072, 4096, 8192]
  arc_challenge: [0, 2, 4, 8, 12, 16, 24, 32, 64, 128, 256, 512]
  default: [0, 16, 32, 64, 128, 256, 384, 512, 768, 1024, 2048, 4096]
questions: 250
repeats: 3
latency_questions: 5
as_served: true  # measure what a server with the middleware will generate
gen_kwargs: {temperature: 0.6, top_p: 0.95, top_k: 20, min_p: 0}  # from Qwen3's model card
output: results/qwen3-8b-served
slurm:
  gpu_type: a100
  time: "02:00:00"
  cpus: 8
  memory: 64G
  # partition: gpu
  # account: my-project
# Options of `solve`, and of the report; the grids and counts above are upper limits.
# The paper's own operating point is {arrival_rate: 0.1, alpha: 30}.
focus: {server: batching, arrival_rate: 3, max_p95: 30}
report: {follow_load: true}  # so that the policy has a governor, which holds the limit on the server
