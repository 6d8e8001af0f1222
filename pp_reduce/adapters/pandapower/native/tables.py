"""Copy nets, and read and write their tables whole."""

from __future__ import annotations

import copy
import pickle
import re
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import Array
from .schema import (
    ACTORS,
    BRANCH_TABLES,
    BUS_COLUMNS,
    CHARACTERISTIC_TABLES,
    COST_TABLES,
    DEVICES,
    ELEMENT_COLUMNS,
    SWITCH_TARGETS,
    Net,
)

_SOLVER_STATE = ("_ppc", "_ppc0", "_ppc1", "_ppc2", "_ppc_opf", "_is_elements", "_is_elements_final")
_CHANGED_BY_SOLVER = ("line", "gen", "vsc", "shunt", "trafo", "trafo3w", "user_pf_options")
_TABLES_OF_QUANTITIES = {*DEVICES, *COST_TABLES}
_QUANTITY = re.compile(r"_(mwh?|mvar?|pu|kv|kw|ka|km|ohm|percent|degree|eur)2?$|^(scaling|slack_weight|df|k)$")
_NUMBERS = {"integer", "floating", "mixed-integer-float"}
_PLAIN_CONTENT = {"string", "empty", "boolean", *_NUMBERS}


def copy_net(net: Net, results: bool = False, scratch: bool = False) -> Net:
    """A deep copy without the solver's state, and by default without results. It is faster than ``deepcopy``.

    The quantities of devices become floats.
    A ``scratch`` copy is only for one power flow without controllers, and shares all that this leaves alone.
    """
    copied = dict.__new__(type(net))
    copied._setattr("_allow_invalid_attributes", net._allow_invalid_attributes)
    memo = {id(net): copied}
    for name, value in net.items():
        if name in _SOLVER_STATE:
            copied[name] = None
        elif name.startswith("res_") and not results:
            if isinstance(value, pd.DataFrame):
                template = net.get(f"_empty_{name}", value)
                copied[name] = (template.iloc[:0] if len(template) else template).copy(deep=False)
        elif name.startswith("_empty_") or (
            scratch and name not in _CHANGED_BY_SOLVER and not name.startswith(("_", "res_"))
        ):
            copied[name] = value  # pandapower only ever reads or copies these
        elif name == "std_types":
            copied[name] = pickle.loads(
                pickle.dumps(value)
            )  # hundreds of small dictionaries, on which deepcopy is slow
        elif isinstance(value, pd.DataFrame):
            copied[name] = _copy_table(value, memo)
            if name in _TABLES_OF_QUANTITIES and len(value):
                _widen_quantities(copied[name])
        else:
            copied[name] = copy.deepcopy(value, memo)
    if not results:
        copied["converged"] = copied["OPF_converged"] = False
    return copied


def _copy_table(table: pd.DataFrame, memo: dict[int, Any]) -> pd.DataFrame:
    copied = table.copy(deep=len(table) > 0)
    if len(table):
        for position in np.flatnonzero(table.dtypes.to_numpy() == np.dtype(object)):
            cells = table.iloc[:, position].to_numpy()
            if pd.api.types.infer_dtype(cells) not in _PLAIN_CONTENT:
                copies = np.empty(len(cells), dtype=object)
                for row, cell in enumerate(cells):
                    copies[row] = _copy_cell(cell, memo)
                copied.isetitem(position, copies)
    return copied


def _widen_quantities(table: pd.DataFrame) -> None:
    """Hold quantities as 64-bit floats, so that no value written to them later is rounded or refused."""
    for position, (column, dtype) in enumerate(zip(table.columns, table.dtypes, strict=True)):
        if dtype != np.float64 and dtype.kind in "iufO" and _QUANTITY.search(str(column)):
            cells = table.iloc[:, position]
            if pd.api.types.infer_dtype(cells) in _NUMBERS:
                table.isetitem(position, cells.to_numpy(float, na_value=np.nan))


def _copy_cell(cell: Any, memo: dict[int, Any]) -> Any:
    """Copy a controller without the profiles that it reads: they can be gigabytes, and nothing writes to them."""
    profiles = getattr(getattr(cell, "data_source", None), "df", None)
    if not isinstance(profiles, pd.DataFrame):
        return copy.deepcopy(cell, memo)
    copied, memo[id(profiles)] = object.__new__(type(cell)), profiles
    copied.__dict__.update(copy.deepcopy({k: v for k, v in vars(cell).items() if k not in cell.json_excludes}, memo))
    return copied


def input_tables(net: Net) -> Iterator[tuple[str, pd.DataFrame]]:
    """The tables that have rows and hold no results."""
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("_", "res_")):
            yield name, table


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Array:
    """A column as floats, with the default where the column is missing or a cell holds no number."""
    if not len(table) or column not in table:
        return np.full(len(table), default, dtype=float)
    values = table[column].to_numpy()
    if values.dtype.kind not in "fiub":
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    values = values.astype(float)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool = False) -> Array:
    return numbers(table, column, float(default)) != 0


def buses_of(net: Net, table: str, indices: Iterable[Any]) -> list[int]:
    """The buses that rows need in order to survive unchanged. Rows that do not exist need none."""
    if not isinstance(net.get(table), pd.DataFrame):
        return []
    rows = net[table][net[table].index.isin(list(indices))]
    if table == "bus":
        return rows.index.tolist()
    buses = rows[list(BUS_COLUMNS.get(table, ()))].to_numpy().ravel().tolist()
    for target, named in _rows_named(net, table, rows):
        buses += buses_of(net, target, named)
    return buses


def _rows_named(net: Net, table: str, rows: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    """The rows of other tables that these rows name, or describe."""
    if table == "switch":
        yield from ((target, rows.element[rows.et == kind]) for kind, target in SWITCH_TARGETS.items())
    elif table in ELEMENT_COLUMNS:
        kind, column = ELEMENT_COLUMNS[table]
        yield from ((str(target), group[column]) for target, group in rows.groupby(kind))
    elif table == "group":
        for row in rows.itertuples():
            members, listed = net[row.element_type], np.atleast_1d(row.element_index)
            by_index = pd.isna(row.reference_column)
            yield row.element_type, listed if by_index else members.index[members[row.reference_column].isin(listed)]
    for target in CHARACTERISTIC_TABLES.get(table, ()):
        yield (
            target,
            net[target].index[np.isin(numbers(net[target], "id_characteristic_table"), rows.id_characteristic)],
        )


def branches_at(net: Net, buses: Iterable[Any]) -> dict[str, pd.Index]:
    """By table: the branches in service, and the closed bus-bus switches, that end at one of these buses."""
    buses, switch = list(buses), net.switch
    joins = (switch.et == "b") & flags(switch, "closed") & (switch.bus.isin(buses) | switch.element.isin(buses))
    rows = {"switch": switch.index[joins]}
    for table in BRANCH_TABLES:
        frame = net[table]
        rows[table] = frame.index[flags(frame, "in_service") & frame[list(BUS_COLUMNS[table])].isin(buses).any(axis=1)]
    return rows


def differing_cells(first: pd.DataFrame, second: pd.DataFrame, rtol: float = 1e-12) -> pd.DataFrame:
    """Where the rows and columns that two tables share differ, by more than a trip through a file explains."""
    rows, columns = first.index.intersection(second.index), first.columns.intersection(second.columns)
    if first.index.equals(second.index):  # the index of a group repeats
        rows = first.index
    else:
        first, second = first.loc[rows], second.loc[rows]
    differs = {}
    for column in columns:
        one, other = first[column], second[column]
        if pd.api.types.is_numeric_dtype(one) and pd.api.types.is_numeric_dtype(other):
            same = np.isclose(numbers(first, column), numbers(second, column), rtol, rtol / 100, equal_nan=True)
        else:
            same = ((one.astype(str) == other.astype(str)) | (one.isna() & other.isna())).to_numpy(copy=True)
            same[~same] = [_is_same_number(*pair) for pair in zip(one[~same], other[~same], strict=True)]
        differs[column] = ~same
    return pd.DataFrame(differs, index=rows)


def _is_same_number(first: Any, second: Any) -> bool:
    """A file can turn 7 into 7.0 in a column of objects."""
    return isinstance(first, Real) and isinstance(second, Real) and first == second


def same_input(first: Net, second: Net, rtol: float = 1e-12) -> bool:
    """Whether two nets hold the same input tables. Of controllers, only the rows count."""
    one, other = dict(input_tables(first)), dict(input_tables(second))
    return one.keys() == other.keys() and all(
        one[name].index.equals(other[name].index)
        and (name in ACTORS or not differing_cells(one[name], other[name], rtol).any(axis=None))
        for name in one
    )
