"""Table I of Ozbas and Bastopcu, measured by them with Qwen3-8B on an A100."""

from tokenbudget.measurements.frames import Parameters

TABLE_I = {
    "aime": Parameters(0.6808, 1.59e-4, 0.0, 0.1380, 0.0120),
    "gsm8k": Parameters(0.7230, 3.20e-3, 0.277, 0.1459, 0.0141),
    "gpqa": Parameters(0.3552, 4.41e-4, 0.276, 0.1674, 0.0126),
    "cruxeval": Parameters(0.4379, 5.63e-4, 0.0, 0.0176, 0.0124),
    "bbh": Parameters(0.7146, 1.75e-3, 0.148, 0.2073, 0.0127),
    "arc_challenge": Parameters(0.3933, 1.66e-1, 0.490, 0.0581, 0.0119),
}
# The paper's own ℓ*, at λ = 0.1 and α = 30, from its unrounded parameters.
PRINTED_BUDGETS = {"aime": 0.0, "gsm8k": 340.5, "gpqa": 0.0, "cruxeval": 0.0, "bbh": 345.0, "arc_challenge": 30.1}
