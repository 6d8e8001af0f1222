"""MATPOWER's ``.m`` files."""

from __future__ import annotations

import re
from pathlib import Path

from .matlab_evaluator import evaluate
from .matpower_case import COLUMNS, Case, case_from_fields
from .source import read_text


def read_m(path: Path) -> Case:
    """Read a case file without running it."""
    return case_from_fields(evaluate(read_text(path)))


def write_m(case: Case, path: Path, name: str) -> None:
    """Write a case file that defines the function `name`, with every digit of every number."""
    function = re.sub(r"\W", "_", name, flags=re.ASCII)
    lines = [f"function mpc = {function if function[:1].isalpha() else 'case_' + function}", "% Written by pp_reduce."]
    for field, value in case.fields().items():
        if field in COLUMNS:
            header = "%\t" + "\t".join(COLUMNS[field].split())
            rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in value.tolist())
            lines += ["", header, f"mpc.{field} = [", *rows, "];"]
        elif isinstance(value, list):
            lines += ["", f"mpc.{field} = {{", *(f"\t{_quoted(item)};" for item in value), "};"]
        else:
            lines.append(f"mpc.{field} = {_quoted(value) if isinstance(value, str) else _number(value)};")
    path.write_bytes("\n".join([*lines, ""]).encode(errors="replace"))


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
