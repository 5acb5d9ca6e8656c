# Which size of Qwen3 to run on one A100: tokenbudget submit slurm/models.yaml
model: vllm
model_args:
  dtype: bfloat16
  max_model_len: 24576  # 16384 thinking tokens, and 8192 for the prompt and the answer
  gpu_memory_utilization: 0.9
candidates:  # each measures its own speed
  1.7B: {model_args: {pretrained: Qwen/Qwen3-1.7B}}
  4B: {model_args: {pretrained: Qwen/Qwen3-4B}}
  8B: {model_args: {pretrained: Qwen/Qwen3-8B}}
  8B-off: {model_args: {pretrained: Qwen/Qwen3-8B}, gen_kwargs: {thinking_off: true, temperature: 0.7, top_p: 0.8}}
tasks: [budget_gsm8k, budget_math500, budget_aime]
budgets: [0, 128, 256, 512, 1024, 2048, 4096, 8192, 16384]
questions: 100
repeats: 3
latency_questions: 3
as_served: true
gen_kwargs: {temperature: 0.6, top_p: 0.95, top_k: 20, max_gen_toks: 4096}  # the sampling is from Qwen3's model card
output: results/qwen3-sizes
slurm:
  gpu_type: a100
  time: "04:00:00"
  concurrency: 8
  cpus: 8
  memory: 64G
  # partition: gpu
  # account: my-project
report: {server: batching, arrival_rate: 0.05, max_p95: 60}  # options of `tokenbudget compare`
