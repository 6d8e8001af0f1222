"""Refuse nets that ``runpp_3ph`` cannot solve, naming the rows at fault."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ....errors import row_error
from ..native.schema import Net
from ..native.tables import flags

IMPEDANCE_COLUMNS = ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu", "gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu")
_NEEDED = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": IMPEDANCE_COLUMNS,
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
}
_GROUNDED_GROUPS = ("dyn", "ynyn", "yzn")
_UNGROUNDED_GROUPS = ("yy", "yd", "dy", "dd")
#: The columns of the network that only this study reads.
NETWORK_COLUMNS = {**_NEEDED, "trafo": (*_NEEDED["trafo"], "vector_group", "xn_ohm", "rn_ohm")}
_REMEDY = 'Give a value, or use study="ac"'


def check_three_phase(net: Net) -> None:
    _check_tables(net)
    grounded = _check_vector_groups(net)
    for table, columns in _NEEDED.items():
        rows = net[table][grounded] if table == "trafo" else net[table]
        for column in columns if len(rows) else ():
            missing = np.ones(len(rows), dtype=bool)
            if column in rows:
                values = pd.to_numeric(rows[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
                missing = ~np.isfinite(values) & flags(rows, "in_service")
            if missing.any():
                fault = f"the zero-sequence data lacks {column}, which runpp_3ph needs"
                raise row_error(table, rows.index[missing], fault, _REMEDY, column)
    for table, resistance, reactance in (("line", *_NEEDED["line"][:2]), ("impedance", *IMPEDANCE_COLUMNS[:2])):
        rows = net[table]
        if len(rows) and (zero := (rows[resistance] == 0) & (rows[reactance] == 0) & flags(rows, "in_service")).any():
            raise row_error(table, rows.index[zero], "the zero-sequence impedance is zero", _REMEDY, reactance)


def _check_tables(net: Net) -> None:
    if len(net.trafo3w):
        fault = "runpp_3ph has no model of a three-winding transformer"
        raise row_error("trafo3w", net.trafo3w.index, fault, 'Replace it by three trafo rows, or use study="ac"')
    for table, replacement in (("gen", "an sgen or an ext_grid"), ("xward", "a load and a shunt")):
        if (working := flags(net[table], "in_service")).any():
            fault = "runpp_3ph cannot solve a device that holds a voltage"
            raise row_error(table, net[table].index[working], fault, f'Replace it by {replacement}, or use study="ac"')


def _check_vector_groups(net: Net) -> Any:
    """By transformer: whether it has a zero sequence."""
    trafo = net.trafo
    given = trafo.get("vector_group", pd.Series(None, trafo.index, dtype=object))
    group = given.astype(str).str.lower()
    needed = flags(trafo, "in_service") | ("vector_group" not in trafo) | given.notna()
    if (unknown := needed & ~group.isin([*_GROUNDED_GROUPS, *_UNGROUNDED_GROUPS])).any():
        fault = "the zero-sequence data lacks a vector_group that runpp_3ph knows"
        remedy = "Give Dyn, YNyn, Yzn, Yy, Yd, Dy or Dd, and the phase shift in shift_degree"
        raise row_error("trafo", trafo.index[unknown], fault, remedy, "vector_group")
    return group.isin(_GROUNDED_GROUPS).to_numpy()
