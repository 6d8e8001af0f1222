"""Read and write nets by file extension."""

from __future__ import annotations

import importlib
import warnings
from pathlib import Path
from typing import Any

import pandapower as pp

from pp_reduce.errors import FileError
from pp_reduce.formats.atomic import PathLike, atomic_path, refuse_input
from pp_reduce.formats.matlab_evaluator import evaluate
from pp_reduce.formats.matpower_case import case_from_fields
from pp_reduce.formats.matpower_to_net import to_net
from pp_reduce.formats.pandapower_json import read_json, write_json
from pp_reduce.formats.source import read_text, reading

__all__ = ["read", "write"]

_SOURCE_KEY = "_source_path"


def read(path: PathLike) -> Any:
    """Read a net; the extension chooses the format."""
    path = Path(path)
    suffix = path.suffix.lower()
    with reading(path):
        if suffix == ".dss":
            return importlib.import_module("pp_reduce.adapters.opendss").read_feeder(path)
        if suffix == ".json":
            net = read_json(path)
        elif suffix == ".m":
            case = case_from_fields(evaluate(read_text(path)))
            net = to_net(case)
            for note in case.notes:
                warnings.warn(f"{path}: {note}", stacklevel=2)
        else:
            raise FileError("the extension is not known.")
    net[_SOURCE_KEY] = str(path.resolve())
    return net


def write(net: Any, path: PathLike) -> None:
    """Write a net; the extension chooses the format."""
    path = Path(path)
    if not isinstance(net, pp.pandapowerNet):
        refuse_input(path, [net.source])
        importlib.import_module("pp_reduce.adapters.opendss").write_feeder(net, path)
        return
    if path.suffix.lower() != ".json":
        raise FileError(f"Cannot write {path}: the extension is not known.")
    with atomic_path(path, inputs=[net.get(_SOURCE_KEY)]) as temporary:
        write_json(net, temporary)
