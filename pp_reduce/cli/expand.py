"""``pp-reduce expand``: the results of the full net, from a stored result and a solved reduced net."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from ..adapters import OPENDSS, simulator_of
from ..errors import FileError, InputError
from ..files import load, read, write
from ..result import ReductionResult, parts_of
from ..studies.study import FAULT_STUDIES, Study
from .arguments import UsageError
from .output import Answer, BusLabels, stages
from .saved_files import WITH_INDICES, check_outputs, with_bus_columns, write_csv

_BUS_RESULTS = {Study.THREE_PHASE: "res_bus_3ph", **dict.fromkeys(FAULT_STUDIES, "res_bus_sc")}
#: What the report gives the range of, if the results have it.
_QUANTITIES = {
    "vm_pu": "voltage in pu",
    "vm_a_pu": "voltage of phase a in pu",
    "va_degree": "angle in degrees",
    "ikss_ka": "ikss in kA",
}


def run(arguments: argparse.Namespace) -> Answer:
    output, suffix = arguments.output, Path(arguments.output or "").suffix.lower()
    if output is not None and suffix not in (".csv", ".json", ".xlsx"):
        raise UsageError(f"-o takes a .json, .xlsx or .csv file, not {output!r}.")
    if Path(arguments.result).suffix.lower() != ".ppr":
        raise FileError(f"{arguments.result} is no stored result. Save one with reduce --result FILE.ppr.")
    check_outputs({"-o": output}, {}, [arguments.result, arguments.solved])
    with stages() as announce:
        announce("Reading")
        result = read(arguments.result)
        assert isinstance(result, ReductionResult)
        model = parts_of(result).model
        if simulator_of(model.net) is OPENDSS and (arguments.solved or suffix not in ("", ".csv")):
            raise InputError("A feeder is solved as it was stored, and gives voltages only. Give just -o FILE.csv.")
        solved = None if arguments.solved is None else _solved(arguments.solved)
        announce("Expanding")
        full = result.expand(solved)
    buses = full if isinstance(full, pd.DataFrame) else full[_BUS_RESULTS.get(model.study, "res_bus")]
    if suffix == ".csv":
        write_csv(output, with_bus_columns(buses, model.net))
    elif output is not None:
        write(full, output)

    label, extremes = BusLabels(model.net), {}
    lines = [f"{arguments.result}, study {result.study}", f"  results for {model.grid.bus_count} buses"]
    for column, quantity in _QUANTITIES.items():
        if column in buses and len(values := buses[column].dropna()) and not (model.study.is_dc and "vm" in column):
            values = values.set_axis(values.index.get_level_values(0))
            extremes[column] = {"lowest": values.min(), "highest": values.max()}
            ends = [
                f"{values.iloc[at]:.4f} at {label.noun} {label(values.index[at])}"
                for at in (values.argmin(), values.argmax())
            ]
            lines.append(f"  {quantity}: from {ends[0]} to {ends[1]}")
    lines += ["", "Nothing was written. Give -o FILE to save the results." if output is None else f"Wrote {output}"]
    data = {"result": arguments.result, "solved": arguments.solved, "output": output, "study": result.study}
    return Answer({**data, "buses": model.grid.bus_count, **extremes}, lines)


def _solved(source: str) -> Any:
    if Path(source).suffix.lower() not in WITH_INDICES:
        raise FileError(
            f"{source}: this format numbers branches and devices anew, so changes in it cannot be traced back. "
            "Write the reduced net as .json or .xlsx, and solve and save that."
        )
    return load(source)
