"""``pp-reduce reduce``."""

from __future__ import annotations

import argparse
import glob
import os
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import FileError
from ..formats.atomic import refuse_input, write_text
from ..workflows.job import Job
from ..workflows.many import reduce_many
from ..workflows.outputs import is_many_outputs, output_paths
from .arguments import UsageError
from .chain import ChainBuilder
from .keep import Keep, kept_branches
from .output import Answer, error_lines, in_options, reason_lines, section, size_lines, some, stages, table

_OUTAGES_SHOWN = 5


def run(arguments: argparse.Namespace) -> Answer:
    arguments.inputs = [match for source in arguments.inputs for match in _matches(source)]
    builder, keep = ChainBuilder(arguments), Keep.from_options(arguments)
    job = Job(builder.build(), keep, kept_branches(arguments), arguments.study, compare=not arguments.no_compare)
    sources = [*arguments.inputs, *builder.files, *keep.files]
    is_batch = (
        len(arguments.inputs) > 1
        or is_many_outputs(arguments.output)
        or any(option is not None for option in (arguments.jobs, arguments.cluster, arguments.summary))
    )
    return _many(job, arguments, sources) if is_batch else _one(job, arguments, sources)


def _matches(source: str) -> list[str]:
    """The shells of Windows leave wildcards to the program."""
    return [source] if os.path.exists(source) else sorted(glob.glob(source)) or [source]


def _one(job: Job, arguments: argparse.Namespace, sources: list[Any]) -> Answer:
    (source,), output = arguments.inputs, arguments.output
    if output is not None:
        refuse_input(output, sources)
        _require_writable(output)
    with stages() as announce:
        result, record = job.run(source, output, announce)
    protected = [{"bus": bus, "reason": reason} for bus, reason in result.protected.items()]
    dropped = [
        f"  {reason}: {name} {some(rows['index'].tolist(), arguments.verbose)}"
        for (name, reason), rows in result.dropped.groupby(["table", "reason"], sort=False)
    ]
    lines = [
        f"{source}, study {job.study}",
        *size_lines(record),
        *error_lines(record),
        *section("Outages with the largest errors", _outage_lines(result.outages)),
        *section(f"Protected buses: {len(protected)}", reason_lines(protected, arguments.verbose)),
        *section(f"Dropped rows: {len(result.dropped)}", dropped),
        *section("Notes", [f"  {in_options(note)}" for note in result.notes]),
        "",
        "Nothing was written. Give -o FILE to save the reduced net." if output is None else f"Wrote {output}",
    ]
    details = {
        "protected": protected,
        "dropped": result.dropped.to_dict("records"),
        "bus_map": result.bus_map.to_dict(),
        **({} if result.outages is None else {"outages": result.outages.to_dict("records")}),
    }
    return Answer({"input": source, "output": output, "study": job.study, **record, **details}, lines)


def _outage_lines(outages: pd.DataFrame | None) -> list[str]:
    if outages is None:
        return []
    worst = outages.iloc[1:].nlargest(_OUTAGES_SHOWN, "voltage_error_pu").dropna(subset="voltage_error_pu")
    rows = [(f"{name} {index}", volts, bus, flow) for _, name, index, volts, bus, flow, _ in worst.itertuples()]
    return table([("", "voltage in pu", "at bus", "flow in MVA"), *rows], "<>>>")


def _many(job: Job, arguments: argparse.Namespace, sources: list[Any]) -> Answer:
    outputs = [path for path in output_paths(arguments.inputs, arguments.output) if path is not None]
    if arguments.summary is not None:
        if Path(arguments.summary).suffix.lower() != ".csv":
            raise UsageError(f"--summary takes a .csv file, not {arguments.summary!r}.")
        if os.path.abspath(Path(arguments.summary).parent) not in {os.path.abspath(path.parent) for path in outputs}:
            _require_writable(arguments.summary)
        refuse_input(arguments.summary, sources)
    for path in outputs:
        refuse_input(path, sources[len(arguments.inputs) :])
    summary = reduce_many(
        job.reduction,
        arguments.inputs,
        job.keep,
        keep_branches=job.keep_branches,
        study=job.study,
        output=arguments.output,
        compare=job.compare,
        n_jobs=-1 if arguments.jobs is None else arguments.jobs,
        cluster=arguments.cluster,
    ).reset_index()
    records = summary.astype(object).where(summary.notna(), None).to_dict("records")
    if arguments.summary is not None:
        write_text(arguments.summary, summary.astype(object).map(_cell).to_csv(index=False))
    failed = int(summary.error.notna().sum())
    failure = f"{failed} of {len(summary)} inputs failed." if failed else None
    return Answer({"study": job.study, "results": records}, _summary_lines(records), failure)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    value = " | ".join(value) if isinstance(value, tuple) else value
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _summary_lines(records: list[dict[Any, Any]]) -> list[str]:
    columns = {
        "buses_full": "buses",
        "buses_reduced": "left",
        "dropped_rows": "dropped",
        "max_vm_error_pu": "error/pu",
        "max_va_error_degree": "error/deg",
        "max_mapped_vm_error_pu": "mapped/pu",
        "cost_gap": "cost gap",
        "ikss_3ph_error": "ikss error",
    }
    shown = [key for key in columns if any(pd.notna(record.get(key)) for record in records)]
    rows = [
        (
            record["input"],
            *("" if record[key] is None else record[key] for key in shown),
            "FAILED" if record["error"] else record["output"] or "not written",
        )
        for record in records
    ]
    lines = table([("input", *(columns[key] for key in shown), "output"), *rows], f"<{'>' * len(shown)}<")
    for title, key in (("Notes", "notes"), ("Warnings", "warnings"), ("Failures", "error")):
        remarks = [
            f"  {record['input']}: {in_options(remark).removeprefix(os.path.abspath(record['input']) + ': ')}"
            for record in records
            for remark in (record[key].splitlines() if isinstance(record[key], str) else record[key] or ())
        ]
        lines += section(title, remarks)
    return lines


def _require_writable(path: str) -> None:
    """Fail before the work, not after it."""
    if not Path(path).parent.is_dir():
        raise FileError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
