# SmolLM3-3B on vLLM's CPU build. docs/real-model.md has the commands, and what the results show.
model: vllm
model_args:
  pretrained: HuggingFaceTB/SmolLM3-3B
  dtype: bfloat16  # on a CPU without avx512_bf16, float32 is faster
  max_model_len: 2048
  enforce_eager: true
  block_size: 32
tasks: [budget_gsm8k, budget_arc_challenge, budget_bbh, budget_cruxeval]
budgets:
  gsm8k: [0, 16, 32, 64, 128, 256, 384]
  default: [0, 16, 32, 64, 128, 256]
questions: 64
repeats: 1
latency_questions: 1
profile_seconds: 0
gen_kwargs: {temperature: 0.6, top_p: 0.95, stop_at_answer: true}  # the sampling is the model card's
output: results/smollm3-3b-sweep
