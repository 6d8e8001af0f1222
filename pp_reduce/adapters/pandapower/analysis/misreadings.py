"""Where pandapower's own OPF solves another problem than the tables state, and a net in which it does not."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....core.grid import NONE
from ....errors import row_error
from ....studies.study import Study
from ..native.network import Network
from ..native.opf import Variables, holds_its_voltage, with_filled_flags, with_opf_matrices
from ..native.schema import COST_TABLES, Net
from ..native.tables import copy_net, flags, numbers
from ..read.opf_costs import owners
from ..read.opf_links import Links

_CONSUMERS = ("load", "storage", "dcline")


class Misreading(NamedTuple):
    table: str
    rows: pd.Index
    how: str


def misreadings(net: Net, variables: Variables, dc: bool) -> list[Misreading]:
    """Those that can change the dispatch."""
    found = [*_without_remedy(net, variables, dc), *_with_remedy(net, variables, dc)]
    return [one for one in found if len(one.rows)]


def misreadings_of(net: Net, study: Study) -> list[Misreading]:
    matrices = with_opf_matrices(net, study)
    return misreadings(net, Variables.of(matrices, Network(matrices, study.is_dc)), study.is_dc)


def _without_remedy(net: Net, variables: Variables, dc: bool) -> Iterator[Misreading]:
    """Those that `net_as_stated` refuses."""
    poly, pwl = (net[table][owners(net[table], variables) != NONE] for table in COST_TABLES)
    is_quadratic = numbers(poly, "cp2_eur_per_mw2", 0) != 0
    reactive = {
        degree: numbers(poly, column, 0) != 0 for degree, column in ((1, "cq1_eur_per_mvar"), (2, "cq2_eur_per_mvar2"))
    }
    turned = (is_quadratic & poly.et.isin(_CONSUMERS)) | (reactive[2] & poly.et.isin(_CONSUMERS[:2]) & (not dc))
    yield Misreading("poly_cost", poly.index[turned], "turns the sign of this quadratic cost")
    mixed = (is_quadratic | reactive[2] | (reactive[1] & (not dc))) & bool(len(pwl))
    yield Misreading("poly_cost", poly.index[mixed], "cannot mix this cost with piecewise ones")
    slopes = np.array([len({slope for _, _, slope in points}) for points in pwl.points if len(points)])
    active = (pwl.power_type == "p").to_numpy()
    if len(slopes) == len(pwl):
        yield Misreading("pwl_cost", pwl.index[active & (slopes > 1) & pwl.et.isin(_CONSUMERS)], "mirrors these steps")
    yield Misreading("pwl_cost", pwl.index[~active & (not dc)], "gives a piecewise reactive cost to another device")
    if not dc:
        yield Misreading("xward", pd.Index(variables.index[variables.table == "xward"]), "ignores its vm_pu")
    how = "misses its vm_pu, unless net.ext_grid is numbered 0, 1, 2 and so on"
    yield Misreading("ext_grid", _slacks_with_another_voltage(net.ext_grid, dc), how)
    if not net.gen.index.equals(pd.RangeIndex(len(net.gen))):
        for table, rows in (("poly_cost", poly), ("pwl_cost", pwl)):
            how = "gives the cost of a dcline to another device, unless net.gen is numbered 0, 1, 2 and so on"
            yield Misreading(table, rows.index[rows.et == "dcline"], how)


def _slacks_with_another_voltage(slacks: pd.DataFrame, dc: bool) -> pd.Index:
    """pandapower takes the index of each for the position of its ``vm_pu``. Beyond the table, it fails in DC too."""
    if "controllable" not in slacks:
        return slacks.index[:0]
    stated = numbers(slacks, "vm_pu")
    taken = pd.Series(stated).reindex(slacks.index).to_numpy()
    is_wrong = slacks.index >= len(slacks) if dc else taken != stated
    return slacks.index[is_wrong & flags(slacks, "in_service") & holds_its_voltage("ext_grid", slacks)]


def _with_remedy(net: Net, variables: Variables, dc: bool) -> Iterator[Misreading]:
    for table in COST_TABLES:
        costs = net[table][owners(net[table], variables) == NONE]
        # Its lookup gives the last variable for a row that lies before a dispatched one.
        last = [variables.index[variables.table == target].max(initial=NONE) for target in costs.et]
        yield Misreading(table, costs.index[costs.element < last], "gives the cost of this idle device to another")
    links, dcline = Links.of(net, variables), net.dcline
    is_lossy = (links.efficiency != 1) | ((links.loss != 0) & (net.sn_mva != 1))
    yield Misreading("dcline", links.index[is_lossy], "gives this link other losses than a power flow does")
    if len(links.index):
        yield Misreading("dcline", dcline.index.difference(links.index), "confuses the other links beside an idle one")
    gen = net.gen.loc[variables.index[variables.table == "gen"]]
    is_scaled = ~flags(gen, "controllable", True) & (numbers(gen, "scaling") != 1)
    yield Misreading("gen", gen.index[is_scaled], "ignores the scaling of a gen that is not controllable")
    for column in gen.columns.intersection(["min_vm_pu", "max_vm_pu"]) if not dc else ():
        is_lost = np.isnan(numbers(gen, column)) & np.isfinite(numbers(net.bus.loc[gen.bus], column))
        yield Misreading("gen", gen.index[is_lost], f"drops the {column} of the bus where that of its gen is empty")


def net_as_stated(net: Net, variables: Variables, dc: bool, for_pandapower: bool) -> Net:
    """A copy in which a solver that starts from pandapower's matrices finds the problem that the tables state."""
    for table, rows, how in _without_remedy(net, variables, dc):
        if len(rows):
            raise row_error(table, rows, f"pandapower's OPF {how}", "Leave out solver, or change these rows")
    net, links = with_filled_flags(copy_net(net)), Links.of(net, variables)
    has_costs = any(len(net[table]) for table in COST_TABLES)
    for table in COST_TABLES:
        costs = net[table]
        is_dropped = (costs.et == "dcline") & ~costs.element.isin(links.index)
        net[table] = costs[(owners(costs, variables) != NONE) & ~is_dropped]
    if has_costs and net.poly_cost.empty and net.pwl_cost.empty:  # or else each MW would cost 1
        row = {"element": variables.index[0], "et": variables.table[0]}
        net.poly_cost.loc[0] = pd.Series(row).reindex(net.poly_cost.columns, fill_value=0.0)
    held = ~flags(net.gen, "controllable", True)
    net.gen.loc[held, "p_mw"] *= net.gen.scaling[held]
    net.gen.loc[held, "scaling"] = 1.0
    for column, none in (("min_vm_pu", 0.0), ("max_vm_pu", 2.0)):
        if column in net.gen:
            of_bus = numbers(net.bus.loc[net.gen.bus], column, none)
            net.gen[column] = (np.fmax if column == "min_vm_pu" else np.fmin)(numbers(net.gen, column), of_bus)
    net.dcline = net.dcline.loc[links.index].copy()
    if for_pandapower:
        # Its equation is (1 + loss_percent / 100) * p_to + p_from = -loss_mw, in per unit and for either direction.
        forwards = numbers(net.dcline, "p_mw") > 0
        net.dcline["loss_percent"] = 100 * (np.where(forwards, 1 / links.efficiency, links.efficiency) - 1)
        net.dcline["loss_mw"] = links.loss / np.where(forwards, links.efficiency, 1)
    return net
