"""The matrices behind pandapower's converters, with what their public functions leave out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import _add_ppc_options
from pandapower.converter.pandamodels.to_pm import convert_pp_to_pm
from pandapower.converter.pypower.from_ppc import from_ppc
from pandapower.pd2ppc import _pd2ppc

from ....core.grid import Array
from .options import LIMITS
from .schema import Net


@dataclass(frozen=True, eq=False)
class Matrices:
    """A net as PYPOWER's matrices, with the rows that are out of service."""

    bus: Array
    branch: Array
    origins: pd.DataFrame  # by branch: its ``table`` and ``element``
    bus_row: Array  # by bus index
    inner_rows: dict[str, Array]  # by table: the row of the bus inside each element


def matrices_of(net: Net, trafo_model: str) -> Matrices:
    """Convert a net, which is used up. The public ``to_ppc`` makes the same calls, but drops columns and idle rows."""
    net._options = {}
    _add_ppc_options(
        net, calculate_voltage_angles=True, check_connectivity=True, mode="pf", switch_rx_ratio=2, recycle=None,
        init_vm_pu="flat", init_va_degree="flat", voltage_depend_loads=False, trafo_model=trafo_model,
        **dict.fromkeys(LIMITS, False),
    )  # fmt: skip
    ppc, lookups = _pd2ppc(net)[0], net._pd2ppc_lookups
    inner_rows = {table: lookups["bus"][buses] for table, buses in lookups["aux"].items()}
    return Matrices(ppc["bus"], ppc["branch"].real, _branch_origins(net), lookups["bus"], inner_rows)


def solved_bus_matrix(solved: Net) -> Array:
    return solved._ppc["bus"]


def net_of_matrices(ppc: dict[str, Any]) -> tuple[Net, dict[str, pd.DataFrame]]:
    """The net, and for each ``gen`` and ``branch`` of the matrices its ``element_type`` and ``element``."""
    net = from_ppc(ppc)
    return net, net.pop("_from_ppc_lookups")


def powermodels_of(net: Net, trafo_model: str) -> tuple[dict[str, Any], Array, pd.DataFrame, Array]:
    """The dictionary, the matrix of its branches, the origins of all branches, and a mask of those that it has."""
    # The converter's correction of the data would add a limit of 60 degrees to every branch.
    model = convert_pp_to_pm(net, correct_pm_network_data=False, delta=0.0, trafo_model=trafo_model)
    return model, net._ppc_opf["branch"].real, _branch_origins(net), net._ppc_opf["internal"]["branch_is"]


def _branch_origins(net: Net) -> pd.DataFrame:
    """Return the table and index behind each branch of a net that a converter has worked on."""
    origins: list[tuple[str, Any]] = []
    for table, (start, stop) in sorted(net._pd2ppc_lookups["branch"].items(), key=lambda item: item[1]):
        index = net.switch.index[net._impedance_bb_switches] if table == "switch" else net[table].index
        origins += [(table, label) for label in np.resize(index, stop - start)]  # A trafo3w has three branches.
    return pd.DataFrame(origins, columns=["table", "element"])
