# SmolLM3-3B as a server runs it, on vLLM's CPU build. docs/real-model.md has the commands, and what the results show.
model: vllm
model_args:
  pretrained: HuggingFaceTB/SmolLM3-3B
  dtype: bfloat16  # on a CPU without avx512_bf16, float32 is faster
  max_model_len: 2048
  enforce_eager: true
  block_size: 32
candidates:
  default-close: {}
  phrase: {gen_kwargs: {closing_text: "\n\nMy time is up, so I will give the answer now."}}
  thinking-off: {gen_kwargs: {thinking_off: true}}
tasks: [budget_gsm8k]
budgets: [0, 64, 128]
questions: 64
questions_per_shard: 64
repeats: 1
latency_questions: 1
profile_seconds: 0
as_served: true
gen_kwargs: {temperature: 0.6, top_p: 0.95, max_gen_toks: 350}  # the sampling is the model card's
output: results/smollm3-3b-closes-sweep
