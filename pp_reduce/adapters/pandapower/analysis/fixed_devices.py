"""Turn dispatched devices that stay at one bound into fixed injections, with their cost as a constant."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....core.grid import NONE, Array
from ....core.opf.checks import AT_LIMIT, TOLERANCE
from ....core.opf.problem import Operating, Optimum
from ....errors import listing, row_error, warn
from ....studies.screening import Name, Screening
from ....studies.study import Study
from ...opf_study import OpfStudy
from ..mapping.opf_steps import SWITCHABLE
from ..native.network import Network
from ..native.opf import holds_its_voltage, with_opf_matrices
from ..native.rows import RowWriter, assign_cells
from ..native.schema import BOUND_COLUMNS, DEVICES, Net
from ..native.tables import flags, numbers
from ..read.controllers import is_opaque, rows_used
from ..read.opf_problem import dispatched_rows


def pressed_to_bounds(case: Any, operating: Operating, optimum: Optimum, clearance: float) -> dict[Name, complex]:
    """The power of each device that its price holds at a bound, with more than this share of the price to spare."""
    variables, marginal = case.variables, operating.costs.marginal(optimum.power)
    price, pressed = optimum.price[variables.node], np.ones(len(variables), dtype=bool)
    # Near a price of zero, a share of it is no clearance.
    spare = clearance * np.maximum(np.abs(price), AT_LIMIT * np.abs(marginal).max())
    for row, part in enumerate((np.real,) if case.study.is_dc else (np.real, np.imag)):
        bounds = np.array([operating.lowest[row], operating.highest[row]])
        lowest, highest = np.abs(part(optimum.power) - bounds) < at_bound(case)
        surplus = part(price - marginal)
        pressed &= (lowest & highest) | (lowest & (surplus < -spare)) | (highest & (surplus > spare))
    names = zip(variables.table[pressed], variables.index[pressed].tolist(), strict=True)
    return dict(zip(names, optimum.power[pressed], strict=True))


def at_bound(case: OpfStudy) -> float:
    return TOLERANCE / 10 * case.problem.typical_power


def idle_devices(net: Net) -> list[Name]:
    return [(table, int(index)) for table in SWITCHABLE for index in net[table].index[~flags(net[table], "in_service")]]


def costs_by_device(case: Any, operating: Operating, power: Array) -> dict[Name, float]:
    names = zip(case.variables.table, case.variables.index.tolist(), strict=True)
    return dict(zip(names, operating.costs.by_variable(power).tolist(), strict=True))


def powers_of_fixed(fixed: list[list[Any]]) -> dict[Name, complex]:
    return {(table, index): p_mw + 1j * q_mvar for table, index, p_mw, q_mvar, _ in fixed}


def costs_of_fixed(case: Any, operating: Operating, fixed: list[list[Any]]) -> dict[Name, float]:
    """What the power of these rows of `Screening.fixed` costs at this step, for those that the case dispatches."""
    powers = powers_of_fixed(fixed)
    names = zip(case.variables.table, case.variables.index.tolist(), strict=True)
    power = np.array([powers.get(name, 0) for name in names]) / case.network.base_mva
    costs = costs_by_device(case, operating, power.real if case.study.is_dc else power)
    return {name: costs[name] for name in powers if name in costs}


def fixed_in(case: Any, screening: Screening) -> Screening:
    """At the costs of another net, without the devices that cannot be fixed there."""
    operating = case.at(0)
    costs = dict.fromkeys(idle_devices(case.net), 0.0) | costs_of_fixed(case, operating, screening.fixed)
    allowed = can_be_fixed(case.net, case.study) & costs.keys()
    allowed -= _off_their_bounds(case, operating, screening.fixed)
    fixed = [[*row[:4], costs[row[0], row[1]]] for row in screening.fixed if (row[0], row[1]) in allowed]
    return with_safe_costs(case.net, case.study, replace(screening, fixed=fixed))


def _off_their_bounds(case: Any, operating: Operating, fixed: list[list[Any]]) -> set[Name]:
    """The devices whose fixed power is not one of their bounds in this case."""
    powers, off = powers_of_fixed(fixed), set()
    parts = 1 if case.study.is_dc else 2
    for row, name in enumerate(zip(case.variables.table, case.variables.index.tolist(), strict=True)):
        if name in powers:
            power = np.array([powers[name].real, powers[name].imag]) / case.network.base_mva
            misses = np.abs([operating.lowest[:, row] - power, operating.highest[:, row] - power]).min(axis=0)
            if (misses[:parts] > at_bound(case)).any():
                off.add(name)
    return off


def with_safe_costs(net: Net, study: Study, screening: Screening) -> Screening:
    """Without fixed devices, unless another one can hold their cost at every step."""
    has_cost = any(cost for *_, cost in screening.fixed)
    if has_cost and _unsafe_holders(net, screening).issuperset(_holders(net, study, screening)):
        return replace(screening, fixed=[])
    return screening


def with_idle_at_zero(net: Net, screening: Screening) -> Screening:
    """A fixed device that is switched off keeps its row in the reduced net, without power or cost."""
    idle = set(idle_devices(net))
    fixed = [[*row[:2], 0.0, 0.0, 0.0] if tuple(row[:2]) in idle else row for row in screening.fixed]
    return replace(screening, fixed=fixed)


def can_be_fixed(net: Net, study: Study) -> set[Name]:
    """The devices that can become fixed injections without a change to the rest of the problem."""
    if len(net.pwl_cost):
        fault = "beside piecewise costs pandapower drops all constants, so fixed devices would lose their cost"
        raise row_error("pwl_cost", net.pwl_cost.index, fault, "Leave out fix_generators")
    if any(map(is_opaque, net.controller["object"])):
        return set()
    if len(net.dcline) and net.poly_cost.empty:  # the default cost of a link has no row that could hold it
        return set()
    gen = net.gen[~flags(net.gen, "slack")]
    if (net.poly_cost.et == "dcline").any():  # pandapower finds such a cost by the number of gens
        gen = gen.iloc[:0]
    if not study.is_dc:  # an sgen neither holds nor limits its voltage
        has_limits = np.isfinite([numbers(gen, "min_vm_pu"), numbers(gen, "max_vm_pu")]).any(axis=0)
        gen = gen[~holds_its_voltage("gen", gen) & ~has_limits]
    rows = {"gen": gen.index, **{table: net[table].index for table in ("sgen", "load", "storage")}}
    devices = {(table, index) for table in rows for index in rows[table].tolist()}
    return devices - _controlled_devices(net, net.controller["object"])


def _controlled_devices(net: Net, controllers: Collection[Any]) -> set[Name]:
    """The rows that these controllers name. A cost row stands for its device."""
    named = {(table, index) for one in controllers for table, indices in rows_used(one) for index in indices}
    costs = net.poly_cost[net.poly_cost.index.isin([index for table, index in named if table == "poly_cost"])]
    return named | set(zip(costs.et, costs.element, strict=True))


def _holders(net: Net, study: Study, screening: Screening) -> list[Name]:
    """The devices whose cost row can take the cost of the fixed ones. That of a dead one does not count."""
    fixed = powers_of_fixed(screening.fixed)
    return [name for name in _working_devices(net, study) if name[0] in ("ext_grid", "gen") and name not in fixed]


def _unsafe_holders(net: Net, screening: Screening) -> set[Name]:
    """Switching a device off, or overwriting its constant, would lose the cost of the fixed ones."""
    writers = [one for one in net.controller["object"] if getattr(one, "variable", None) in ("in_service", "cp0_eur")]
    return _controlled_devices(net, writers) | {(table, index) for table, index in screening.switched_off}


def dispatched_with_slacks(net: Net) -> dict[str, pd.Index]:
    return {"ext_grid": net.ext_grid.index, **dispatched_rows(net)}


def _working_devices(net: Net, study: Study) -> list[Name]:
    """The dispatched devices that are in service and have a supply."""
    network = Network(with_opf_matrices(net, study), study.is_dc)
    supplied, working = network.buses[network.bus_node != NONE], []
    for table, index in dispatched_with_slacks(net).items():
        rows = net[table].loc[index]
        working += [(table, row) for row in index[flags(rows, "in_service") & rows.bus.isin(supplied)].tolist()]
    return working


def state_default_costs(net: Net, study: Study) -> None:
    """Without any cost row, pandapower takes 1 for each injected MW, which a first row would end."""
    if net.poly_cost.empty and net.pwl_cost.empty:
        tables, elements = zip(*_working_devices(net, study), strict=True)
        signs = [DEVICES[table].sign if table in DEVICES else 1 for table in tables]
        pp.create_poly_costs(net, elements, list(tables), signs)
        # pandapower would give the cost row of an idle device to another.
        for table, index in dispatched_with_slacks(net).items():
            if len(idle := index[~flags(net[table].loc[index], "in_service")]):
                warn(
                    f"{table} {listing(idle)}: the net has no costs, and the reduced net states the default of 1 for "
                    "each MW only for devices in service. If you switch these on, give the full net cost rows first."
                )


def fix_devices(net: Net, study: Study, screening: Screening) -> None:
    fixed = pd.DataFrame(screening.fixed, columns=["table", "element", "p_mw", "q_mvar", "cost"])
    holders, unsafe = _holders(net, study, screening), _unsafe_holders(net, screening)
    table, element = next((name for name in holders if name not in unsafe), holders[0])
    state_default_costs(net, study)
    own = net.poly_cost.index[(net.poly_cost.et == table) & (net.poly_cost.element == element)]
    # A new row comes before the others go, so that it does not take the index of one.
    row = own[0] if len(own) else pp.create_poly_cost(net, element, table, 0.0)
    net.poly_cost.loc[row, "cp0_eur"] += fixed.cost.sum()
    priced = pd.MultiIndex.from_arrays([net.poly_cost.et, net.poly_cost.element])
    net.poly_cost = net.poly_cost[~priced.isin(list(powers_of_fixed(screening.fixed)))].copy()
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
            frame.loc[rows.element, ["controllable", "in_service"]] = False, True
            frame.loc[rows.element, frame.columns.intersection(["reactive_capability_curve"])] = False
