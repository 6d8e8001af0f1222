"""Read and write nets, bus lists and profiles. The extension of a file chooses its format."""

from __future__ import annotations

import importlib
import warnings
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from pp_reduce.errors import FileError, InputError
from pp_reduce.formats.atomic import PathLike, atomic_path, refuse_input
from pp_reduce.formats.bus_list import read_bus_list
from pp_reduce.formats.matpower_binary import read_mat, write_mat
from pp_reduce.formats.matpower_from_net import to_case
from pp_reduce.formats.matpower_text import read_m, write_m
from pp_reduce.formats.matpower_to_net import to_net
from pp_reduce.formats.pandapower_excel import read_excel, write_excel
from pp_reduce.formats.pandapower_json import read_json, write_json
from pp_reduce.formats.powermodels import to_dictionary
from pp_reduce.formats.profiles import read_profile_tables
from pp_reduce.formats.source import naming, reading

__all__ = ["read", "read_buses", "read_profiles", "to_powermodels", "write"]

_SUFFIXES = (".json", ".xlsx", ".m", ".mat", ".dss")
_OPENDSS_ADAPTER = "pp_reduce.adapters.opendss"  # Imported on demand, because its engine is an extra.
_SOURCE_KEY = "_source_path"  # pandapower copies a key with a leading underscore but never saves it.


def read(path: PathLike) -> Any:
    """Read a net from a file.

    Parameters
    ----------
    path
        pandapower JSON (``.json``) or Excel (``.xlsx``), a MATPOWER case (``.m``, ``.mat``) or an OpenDSS script
        (``.dss``). Only MATPOWER files are safe to read from a source that you do not trust.

    Returns
    -------
    pandapowerNet or Feeder
        A feeder for ``.dss``, otherwise a pandapower net. MATPOWER's bus number n becomes the index n - 1.

    Raises
    ------
    FileError
        If the file is missing, damaged, past a limit, or holds a statement that is not understood.

    Warns
    -----
    UserWarning
        For each part of a MATPOWER case that a pandapower net holds differently or not at all.
    """
    path = Path(path)
    with reading(path):
        suffix = _suffix(path)
        if suffix in (".m", ".mat"):
            case = read_m(path) if suffix == ".m" else read_mat(path)
            net = to_net(case)
            _warn(case.notes, path)
        elif suffix != ".dss":
            net = read_json(path) if suffix == ".json" else read_excel(path)
    if suffix == ".dss":
        return importlib.import_module(_OPENDSS_ADAPTER).read_feeder(path)
    net[_SOURCE_KEY] = str(path.resolve())
    return net


def write(net: Any, path: PathLike) -> None:
    """Write a net to a file, which is replaced in one step or not at all.

    Parameters
    ----------
    net
        A pandapower net or an OpenDSS feeder. It is not changed.
    path
        ``.json``, ``.xlsx``, ``.m`` or ``.mat`` for a pandapower net, ``.dss`` for a feeder.

    Raises
    ------
    FileError
        If the format cannot hold an element, or `path` is the file that the net was read from.

    Warns
    -----
    UserWarning
        For each element that a MATPOWER case holds in another form, or that is idle and has no place in it.
    """
    path = Path(path)
    is_feeder = _is_feeder(net)
    with naming(path):
        suffix = _suffix(path)
        if is_feeder and suffix != ".dss":
            raise FileError("an OpenDSS feeder can be written only as .dss.")
        if suffix == ".dss" and not is_feeder:
            raise FileError("a pandapower net cannot be written for OpenDSS. Use .json, .xlsx, .m or .mat.")
    if is_feeder:
        refuse_input(path, [net.source])
        importlib.import_module(_OPENDSS_ADAPTER).write_feeder(net, path)
        return
    with atomic_path(path, inputs=[net.get(_SOURCE_KEY)]) as temporary, naming(path):
        if suffix == ".json":
            write_json(net, temporary)
        elif suffix == ".xlsx":
            write_excel(net, temporary)
        else:
            case = to_case(net)
            _warn(case.notes, path)
            if suffix == ".m":
                write_m(case, temporary, path.stem)
            else:
                write_mat(case, temporary)


def to_powermodels(net: pp.pandapowerNet) -> dict[str, Any]:
    """Convert a net to the network dictionary of PowerModels.jl, with its limits and costs.

    Parameters
    ----------
    net
        A pandapower net. It is not changed.

    Returns
    -------
    dict
        The dictionary of pandapower's ``convert_pp_to_pm``, in per unit on a base of 1 MVA.

    Raises
    ------
    FileError
        Naming each element or cost that the dictionary cannot carry.

    Warns
    -----
    UserWarning
        For elements that are left out because they are out of service or without supply.
    """
    if _is_feeder(net):
        raise InputError("PowerModels takes a pandapower net, not an OpenDSS feeder.")
    model, notes = to_dictionary(net)
    _warn(notes, "PowerModels")
    return model


def read_buses(path: PathLike, net: Any) -> list[Any]:
    """Read a list of buses, by index or by name, for ``keep=``.

    Parameters
    ----------
    path
        A text or ``.xlsx`` file: one column or one row of buses, or a table with a column headed ``index``, ``name``
        or ``bus``. Whole numbers are indices unless the header is ``name``.
    net
        The pandapower net or OpenDSS feeder that has these buses.

    Returns
    -------
    list
        Bus indices, or bus names for a feeder, each once and in the order of the file.

    Raises
    ------
    FileError
        If an entry is no bus of the net, or could be several.
    """
    path = Path(path)
    is_feeder = _is_feeder(net)
    names = {name: name for name in net.buses} if is_feeder else net.bus.name.to_dict()
    with reading(path):
        labels, notes = read_bus_list(path, names, indexed=not is_feeder)
    _warn(notes, path)
    return labels


def read_profiles(path: PathLike) -> dict[tuple[str, str], pd.DataFrame]:
    """Read time series of element values.

    Parameters
    ----------
    path
        A text or ``.xlsx`` file with a row for each time step, an optional time column, and a column for each value,
        headed ``table.column.index`` as in ``load.p_mw.0``.

    Returns
    -------
    dict
        ``{("load", "p_mw"): DataFrame, ...}``, each frame with a row for each time and a column for each element index.

    Raises
    ------
    FileError
        If a cell is empty or no number, or if a number or a date could be read in two ways.
    """
    path = Path(path)
    with reading(path):
        return read_profile_tables(path)


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in _SUFFIXES:
        raise FileError(f"the extension {path.suffix!r} names no known format. Use one of {', '.join(_SUFFIXES)}.")
    return path.suffix.lower()


def _is_feeder(net: Any) -> bool:
    if isinstance(net, pp.pandapowerNet):
        return False
    if not (hasattr(net, "buses") and hasattr(net, "source")):
        hint = " Pass its .net." if hasattr(net, "net") else ""
        raise InputError(f"Expected a pandapower net or an OpenDSS feeder, not a {type(net).__name__}.{hint}")
    return True


def _warn(notes: list[str], subject: object) -> None:
    for note in notes:
        warnings.warn(f"{subject}: {note}", stacklevel=3)
