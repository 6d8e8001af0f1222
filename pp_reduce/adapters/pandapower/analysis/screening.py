"""Find the limits and the dispatched devices that matter in some scenarios, and relax a net to those."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....core.grid import Array
from ....core.opf.problem import NoOptimum, Operating, Optimum
from ....core.opf.solving import checked, solver_for
from ....errors import ConvergenceError, row_error
from ....progress import progress_bar
from ....studies.study import Study
from ..native.rows import RowWriter, assign_cells
from ..native.schema import BOUND_COLUMNS, DEVICES, UNLIMITED_MVA, Net
from ..native.tables import buses_of, copy_net, flags, numbers
from ..read.opf_problem import dispatched_rows
from .opf_case import OpfCase, explained_failure

_AT_BOUND_PU = 1e-6
#: A device is fixed only if its marginal cost is this far from its price. The rest leave the solver room to move.
_CLEAR_OF_PRICE = 0.02
_LIMITED_TABLES = ("line", "trafo", "trafo3w")


@dataclass(frozen=True)
class Screening:
    """Plain data, which a stored result holds under these names."""

    branches: list[list[Any]]  # table and index of those whose limit stays
    buses: list[int]  # whose voltage limits stay
    fixed: list[list[Any]]  # table, index, the injected MW and Mvar, and the cost of that


def optima(case: OpfCase, name: str) -> Iterator[tuple[Hashable, Operating, Optimum]]:
    solve = solver_for(case.problem)
    for position, step in enumerate(progress_bar(len(case.steps) > 1, "OPF", case.steps, unit=" steps")):
        try:
            yield step, (operating := case.at(position)), checked(case.problem, operating, solve)
        except NoOptimum as error:
            where = f"step {step} of {name}" if case.profiles else name
            message = (
                f"The OPF of {where} has no optimum: {explained_failure(case, error)}. Correct it, or leave it out."
            )
            raise ConvergenceError(message, indices=[step]) from None


def limits_near(case: OpfCase, operating: Operating, optimum: Optimum, margin: float) -> set[tuple[str, int]]:
    """The branches and buses that come within this share of their limit, or of half their voltage range."""
    names = {case.name_of_branch(branch) for branch in np.flatnonzero(optimum.flow >= operating.limit * (1 - margin))}
    width = np.diff(operating.voltage_limits).ravel()
    near = (optimum.voltage_room(operating) <= margin * width / 2) & (width > _AT_BOUND_PU)
    buses, bus_node = case.network.buses, case.network.bus_node
    names |= {("bus", bus) for bus in buses[np.append(near, False)[bus_node]].tolist()}
    return names | {case.name_of_node(node) for node in np.setdiff1d(np.flatnonzero(near), bus_node)}


def pressed_to_bounds(case: OpfCase, operating: Operating, optimum: Optimum, clearance: float) -> Array:
    """By variable: whether its price holds it at a bound, with more than this share of the price to spare."""
    price = optimum.price[case.variables.node]
    surplus, pressed = price - case.problem.costs.marginal(optimum.power), np.ones(len(price), dtype=bool)
    for part in (np.real, np.imag)[: 2 - case.study.is_dc]:
        lowest, highest = (
            np.abs(part(optimum.power - one)) < _AT_BOUND_PU for one in (operating.lowest, operating.highest)
        )
        spare = clearance * np.abs(price)
        pressed &= (lowest & highest) | (lowest & (part(surplus) < -spare)) | (highest & (part(surplus) > spare))
    return pressed


def screen(cases: Mapping[str, OpfCase], margin: float, fix_generators: bool) -> tuple[Screening, Optimum]:
    """Solve all steps of the named cases. The first is the net itself, whose optimum is returned too."""
    names: set[tuple[str, int]] = set()
    fixed: dict[tuple[str, int], complex] = {}
    first, own = None, next(iter(cases.values()))
    if fix_generators and len(own.net.pwl_cost):
        fault = "beside piecewise costs pandapower drops all constants, so fixed devices would lose their cost"
        raise row_error("pwl_cost", own.net.pwl_cost.index, fault, "Leave out fix_generators")
    for name, case in cases.items():
        keys = list(zip(case.variables.table, case.variables.index.tolist(), strict=True))
        for _, operating, optimum in optima(case, name):
            names |= limits_near(case, operating, optimum, max(margin, 1e-4))
            rows = np.flatnonzero(pressed_to_bounds(case, operating, optimum, _CLEAR_OF_PRICE) & fix_generators)
            here = {keys[row]: optimum.power[row] for row in rows}
            if first is None:
                first, fixed = optimum, here
            fixed = {key: power for key, power in fixed.items() if abs(here.get(key, np.inf) - power) < _AT_BOUND_PU}
    assert first is not None
    net, variables, costs = own.net, own.variables, own.problem.costs.by_variable(first.power)
    cost_of = dict(zip(zip(variables.table, variables.index.tolist(), strict=True), costs.tolist(), strict=True))
    movable = {
        "gen": net.gen.index[~flags(net.gen, "slack")],
        **{name: net[name].index for name in ("sgen", "load", "storage")},
    }
    devices = [
        [table, index, float(power.real * net.sn_mva), float(power.imag * net.sn_mva), cost_of[table, index]]
        for (table, index), power in fixed.items()
        if index in movable.get(table, ())
    ]
    branches, buses = (
        sorted([*key] for key in names if key[0] != "bus"),
        sorted(bus for table, bus in names if table == "bus"),
    )
    return Screening(branches, buses, devices), first


def relaxed(net: Net, study: Study, screening: Screening) -> Net:
    """A copy without the other limits, in which the fixed devices have their power. A fixed gen becomes an sgen."""
    net, kept = copy_net(net), {(table, index) for table, index in screening.branches}

    def others(table: str) -> Array:
        return ~net[table].index.isin([index for name, index in kept if name == table])

    for table in _LIMITED_TABLES:
        if "max_loading_percent" in net[table]:
            net[table]["max_loading_percent"] = net[table].max_loading_percent.mask(others(table))
    # The base of an impedance is also its limit.
    factor = np.where(others("impedance"), UNLIMITED_MVA / numbers(net.impedance, "sn_mva"), 1)
    for column in net.impedance.filter(regex=r"^[rxgb][ft]+_pu$") if len(factor) else ():
        net.impedance[column] = net.impedance[column] * factor ** (1 if column[0] in "rx" else -1)
    net.impedance["sn_mva"] = net.impedance.sn_mva.mask(others("impedance"), UNLIMITED_MVA)
    if screening.fixed:
        _fix_devices(net, pd.DataFrame(screening.fixed, columns=["table", "element", "p_mw", "q_mvar", "cost"]))
    if not study.is_dc:
        # The buses of dispatched devices stay anyway, and their limits keep the solver within reason.
        dispatched = [
            net[table].bus.loc[rows] for table, rows in {"ext_grid": net.ext_grid.index, **dispatched_rows(net)}.items()
        ]
        inner = [bus for table, index in screening.branches for bus in buses_of(net, table, [index])]
        free = ~net.bus.index.isin([*screening.buses, *inner, *np.concatenate(dispatched)])
        for column, none in (("min_vm_pu", 0.0), ("max_vm_pu", 2.0)):
            net.bus[column] = np.where(free, none, numbers(net.bus, column, none))
    return net


def _fix_devices(net: Net, fixed: pd.DataFrame) -> None:
    working = {table: rows[flags(net[table].loc[rows], "in_service")] for table, rows in dispatched_rows(net).items()}
    owners = [
        (table, index)
        for table, rows in {"ext_grid": net.ext_grid.index[flags(net.ext_grid, "in_service")], **working}.items()
        for index in rows
    ]
    if net.poly_cost.empty:  # pandapower then takes 1 for each injected MW, which a first cost row would end
        tables, elements = zip(*owners, strict=True)
        pp.create_poly_costs(
            net, elements, list(tables), [DEVICES[one].sign if one in DEVICES else 1 for one in tables]
        )
    gone = set(zip(fixed.table, fixed.element, strict=True))
    left = [owner for owner in owners if owner not in gone]
    priced = pd.MultiIndex.from_arrays([net.poly_cost.et, net.poly_cost.element])
    net.poly_cost = net.poly_cost[priced.isin(left) | (net.poly_cost.et == "dcline")].copy()
    table, element = next(owner for owner in left if owner[0] in ("ext_grid", "gen"))
    row = net.poly_cost.index[(net.poly_cost.et == table) & (net.poly_cost.element == element)]
    net.poly_cost.loc[row[0] if len(row) else pp.create_poly_cost(net, element, table, 0.0), "cp0_eur"] += (
        fixed.cost.sum()
    )
    for table, rows in fixed.groupby("table"):
        power = {column: DEVICES[table].sign * rows[column].to_numpy() for column in ("p_mw", "q_mvar")}
        if table == "gen":
            names = [f"fixed gen {index}" for index in rows.element]
            RowWriter(net).append("sgen", {"name": names, "bus": net.gen.bus.loc[rows.element].to_numpy(), **power})
            net.gen = net.gen.drop(rows.element)
        else:
            frame = net[table]
            assign_cells(frame, rows.element.to_numpy(), {**power, "scaling": 1.0})
            frame.loc[rows.element, frame.columns.intersection(BOUND_COLUMNS)] = np.nan
            frame.loc[rows.element, "controllable"] = False
