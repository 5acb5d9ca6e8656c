"""Modules that an earlier release had under another name. Importing the old name gives the same module."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "tokenbudget.bundled": "tokenbudget.basics.bundled",
    "tokenbudget.errors": "tokenbudget.basics.errors",
    "tokenbudget.files": "tokenbudget.basics.files",
    "tokenbudget.names": "tokenbudget.basics.names",
    "tokenbudget.numerals": "tokenbudget.basics.numerals",
    "tokenbudget.provenance": "tokenbudget.basics.provenance",
    "tokenbudget.stored": "tokenbudget.basics.stored",
    "tokenbudget.text": "tokenbudget.basics.text",
    "tokenbudget.validation": "tokenbudget.basics.validation",
    "tokenbudget.extras": "tokenbudget.engines.extras",
    "tokenbudget.thinking.device": "tokenbudget.engines.device",
    "tokenbudget.thinking.hf_cache": "tokenbudget.engines.hf_cache",
    "tokenbudget.thinking.hf_engine": "tokenbudget.engines.hf_engine",
    "tokenbudget.thinking.vllm_engine": "tokenbudget.engines.vllm_engine",
    "tokenbudget.report.table": "tokenbudget.report.rendering",
    "tokenbudget.measurements.tables": "tokenbudget.measurements.user_tables",
    "tokenbudget.harness.sources": "tokenbudget.harness.dataset_rows",
    "tokenbudget.measurements.harness": "tokenbudget.measurements.run_folders",
    "tokenbudget.measurements.results": "tokenbudget.measurements.runs",
    "tokenbudget.curves.model": "tokenbudget.curves.task_curve",
    "tokenbudget.harness.models": "tokenbudget.harness.enforcement",
    "tokenbudget.queueing.simulation": "tokenbudget.queueing.sampling",
    "tokenbudget.profiles.bench_results": "tokenbudget.logs.bench_results",
    "tokenbudget.measurements.arms": "tokenbudget.measurements.mixed_rows",
    "tokenbudget.planning.bases": "tokenbudget.planning.scenario",
    "tokenbudget.focus.aim": "tokenbudget.focus.focus_options",
    "tokenbudget.focus.stakes": "tokenbudget.focus.expected_gains",
    "tokenbudget.queueing.passage": "tokenbudget.queueing.stepping",
    "tokenbudget.sweep.refreshing": "tokenbudget.sweep.upgrading",
    "tokenbudget.sweep.bench": "tokenbudget.sweep.workspace",
    "tokenbudget.basics.records": "tokenbudget.rows.records",
    "tokenbudget.measurements.grid": "tokenbudget.rows.grid",
    "tokenbudget.measurements.workbook": "tokenbudget.rows.workbook",
    "tokenbudget.harness.row_files": "tokenbudget.rows.named_rows",
    "tokenbudget.measurements.logs": "tokenbudget.logs.log",
    "tokenbudget.measurements.log_cache": "tokenbudget.logs.reader",
    "tokenbudget.queueing.knapsack": "tokenbudget.queueing.discrete",
    "tokenbudget.queueing.simulated_search": "tokenbudget.queueing.refinement",
    "tokenbudget.queueing.trials": "tokenbudget.queueing.outcomes",
    "tokenbudget.logs.cache": "tokenbudget.logs.reader",
    "tokenbudget.planning.traces": "tokenbudget.planning.workload",
    "tokenbudget.measurements.log_columns": "tokenbudget.logs.columns",
    "tokenbudget.measurements.log_formats": "tokenbudget.logs.formats",
    "tokenbudget.measurements.log_rows": "tokenbudget.logs.selection",
    "tokenbudget.measurements.arrivals": "tokenbudget.logs.arrivals",
    "tokenbudget.measurements.times": "tokenbudget.logs.times",
    "tokenbudget.measurements.bench_results": "tokenbudget.logs.bench_results",
}


class OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
