"""--help with the options in groups."""

from typing import Any

from typer.core import TyperCommand

DATA, TRAFFIC, SERVER, GOAL, OUTPUT = GROUPS = "Data", "Traffic", "Server", "Goal", "Output"
_PROFILED = "--server batching --profile example --arrival-rate 3"
EXAMPLES = {
    "solve": ("paper --arrival-rate 0.2 --max-latency 3", f"paper {_PROFILED} --max-p95 30"),
    "simulate": (
        "report/plan.json",
        "paper --mix gsm8k=1,bbh=1 --budgets gsm8k=340,bbh=0",
        f"paper {_PROFILED} --alpha 300 --follow-load",
    ),
    "compare": (
        "results/qwen3-sizes --server batching --arrival-rate 0.05 --max-p95 60 --output report",
        "all.csv --by model --server batching --profile 4B=4b.json --profile 8B=8b.json --max-p95 60",
    ),
    "report": ("paper --output report", f"paper --output report {_PROFILED} --max-latency 10"),
}


class Grouped(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        if self.name not in EXAMPLES:
            super().format_options(ctx, formatter)
            return
        groups: dict[str, list[tuple[str, str]]] = {name: [] for name in GROUPS}
        for parameter in self.get_params(ctx):
            usual = DATA if parameter.param_type_name == "argument" else OUTPUT
            if record := parameter.get_help_record(ctx):
                group = getattr(parameter, "rich_help_panel", None)
                groups[group if isinstance(group, str) else usual].append(record)
        for name, records in groups.items():
            with formatter.section(name):
                formatter.write_dl(records, col_max=26)
        with formatter.section("Examples"):
            for example in EXAMPLES[self.name]:
                formatter.write(f"  tokenbudget {self.name} {example}\n")
