"""Check profiles: tables of time steps by element index, under keys such as ``("load", "p_mw")``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, row_error

Profiles = Mapping[tuple[str, str], pd.DataFrame]


def checked_profiles(profiles: Any, tables: Mapping[str, Any]) -> tuple[dict[tuple[str, str], pd.DataFrame], pd.Index]:
    """The profiles that have columns, and their common time steps. ``tables`` are those of the full net."""
    example = 'such as {("load", "p_mw"): DataFrame of time steps by load index}'
    if not isinstance(profiles, Mapping):
        raise InputError(f"profiles must be a dictionary, {example}.")
    checked = {}
    for key, frame in profiles.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            raise InputError(f"The profile {key!r} must be a DataFrame under a table and a column, {example}.")
        if frame.shape[1]:
            _check_elements(*key, frame, tables)
            checked[key] = _as_numbers(*key, frame)
    if not checked:
        mapped = "If map_profiles gave none, the reduced net is the same at each step, so solve it without profiles."
        raise InputError(f"profiles holds no profile. Give at least one, {example}. {mapped}")
    return checked, _common_steps(checked)


def _check_elements(table: str, column: str, frame: pd.DataFrame, tables: Mapping[str, Any]) -> None:
    if not isinstance(tables.get(table), pd.DataFrame) or column not in tables[table]:
        remedy = "Check its spelling, as in ('load', 'p_mw')"
        if table in tables:
            remedy += ", or add that column"
        message = f"The profile {(table, column)!r} names no column of the net. {remedy}."
        raise InputError(message, table=table, column=column)
    if len(unknown := frame.columns[~frame.columns.isin(tables[table].index)]):
        remedy = f"Label its columns with indices of the full net's {table} table"
        raise row_error(table, unknown, f"in the profile of {column}, but not in the net", remedy, column)
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        raise row_error(table, repeated, f"more than once in the profile of {column}", "Keep one column each", column)


def _as_numbers(table: str, column: str, frame: pd.DataFrame) -> pd.DataFrame:
    numeric = all(pd.api.types.is_numeric_dtype(dtype) for dtype in set(frame.dtypes))
    values = frame if numeric else frame.apply(pd.to_numeric, errors="coerce")
    faulty = ~np.isfinite(values.to_numpy(dtype=float, na_value=np.nan))
    if faulty.any():
        step = frame.index[faulty.any(axis=1).argmax()]
        fault = f"the profile of {column} is NaN, infinite or not a number, first at step {step}"
        raise row_error(table, frame.columns[faulty.any(axis=0)], fault, "Give finite numbers", column)
    return values


def _common_steps(profiles: Profiles) -> pd.Index:
    first_key, steps = next((key, frame.index) for key, frame in profiles.items())
    if len(repeated := steps[steps.duplicated()]):
        raise InputError(f"The profile {first_key!r} repeats the steps {listing(repeated)}. Give each step once.")
    for (table, column), frame in profiles.items():
        if not frame.index.equals(steps):
            odd = steps.symmetric_difference(frame.index, sort=False)
            where = f"step {odd[0]} is in only one of them" if len(odd) else "their order or time zone differs"
            raise InputError(
                f"The profiles {first_key!r} and {(table, column)!r} have unequal time axes: {where}. "
                "Give all profiles the same index.",
                table=table,
                column=column,
            )
    return steps
