"""Find the limits and the dispatched devices that matter in some scenarios, and relax a net to those."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....core.grid import Array
from ....core.opf.checks import AT_LIMIT, TOLERANCE, limits_in_reach
from ....core.opf.problem import NoOptimum, Operating, Optimum
from ....errors import ConvergenceError, listing, row_error, warn
from ....studies.screening import Name, Screening
from ....studies.security import left_out_sentences, remedy_for
from ....studies.study import Study
from ...opf_study import OpfStudy
from ..mapping.opf_steps import SWITCHABLE
from ..native.opf import holds_its_voltage, with_filled_flags
from ..native.rows import RowWriter, assign_cells
from ..native.schema import BOUND_COLUMNS, DEVICES, UNLIMITED_MVA, Net
from ..native.tables import buses_of, copy_net, flags, numbers
from ..read.opf_problem import dispatched_rows
from .misreadings import misreadings

#: A device is fixed only if its marginal cost is this far from its price. The rest leave the solver room to move.
_CLEAR_OF_PRICE = 0.02
_LIMITED_TABLES = ("line", "trafo", "trafo3w")


def optima(case: OpfStudy, name: str) -> Iterator[tuple[Hashable, Operating, Optimum]]:
    """Each step with its answer. One without ends the loop."""
    for position, operating, answer in case.outcomes():
        step = case.steps[position]
        if isinstance(answer, NoOptimum):
            where = f"step {step} of {name}" if case.profiles else name
            remedy = "Correct it, or leave it out." if answer.conflicts is None else remedy_for(answer)
            raise ConvergenceError(
                f"The OPF of {where} has no optimum: {case.explained(answer)}. {remedy}", indices=[step]
            )
        yield step, operating, answer


def pressed_to_bounds(case: Any, operating: Operating, optimum: Optimum, clearance: float) -> dict[Name, complex]:
    """The power of each device that its price holds at a bound, with more than this share of the price to spare."""
    variables, marginal = case.variables, operating.costs.marginal(optimum.power)
    price, pressed = optimum.price[variables.node], np.ones(len(variables), dtype=bool)
    # Near a price of zero, a share of it is no clearance.
    spare = clearance * np.maximum(np.abs(price), AT_LIMIT * np.abs(marginal).max())
    for row, part in enumerate((np.real,) if case.study.is_dc else (np.real, np.imag)):
        bounds = np.array([operating.lowest[row], operating.highest[row]])
        lowest, highest = np.abs(part(optimum.power) - bounds) < _at_bound(case)
        surplus = part(price - marginal)
        pressed &= (lowest & highest) | (lowest & (surplus < -spare)) | (highest & (surplus > spare))
    names = zip(variables.table[pressed], variables.index[pressed].tolist(), strict=True)
    return dict(zip(names, optimum.power[pressed], strict=True))


def _at_bound(case: OpfStudy) -> float:
    return TOLERANCE / 10 * case.problem.typical_power


def warn_of_misreadings(case: Any) -> None:
    for table, rows, how in misreadings(case.net, case.variables, case.study.is_dc):
        warn(f"{table} {listing(rows)}: pandapower's OPF {how}. The reduction follows the tables, as run_opf does.")


def screen(cases: Mapping[str, Any], margin: float, fix_generators: bool) -> tuple[Screening, Optimum]:
    """Solve all steps of the named cases. The first is the net itself, whose optimum is returned too."""
    own = next(iter(cases.values()))
    net = own.net
    if fix_generators and len(net.pwl_cost):
        fault = "beside piecewise costs pandapower drops all constants, so fixed devices would lose their cost"
        raise row_error("pwl_cost", net.pwl_cost.index, fault, "Leave out fix_generators")
    warn_of_misreadings(own)
    limits: set[tuple[Any, ...]] = set()
    fixed: dict[Name, complex] = {}
    first, costs = None, dict[Name, float]()
    for name, case in cases.items():
        for _, operating, optimum in optima(case, name):
            limits |= case.names(limits_in_reach(case.problem, operating, optimum, max(margin, AT_LIMIT)))
            pressed = pressed_to_bounds(case, operating, optimum, _CLEAR_OF_PRICE) if fix_generators else {}
            cost_of = _costs_by_device(case, operating, optimum.power) if fix_generators else {}
            if first is None:
                movable = _can_be_fixed(net, own.study) if fix_generators else {}
                first, costs = optimum, cost_of
                fixed = {key: power for key, power in pressed.items() if key[1] in movable.get(key[0], ())}
            fixed = {
                key: power
                for key, power in fixed.items()
                if abs(pressed.get(key, np.inf) - power) < _at_bound(own) and np.isclose(cost_of[key], costs[key])
            }
    assert first is not None
    devices = [
        [*key, float(power.real * net.sn_mva), float(power.imag * net.sn_mva), costs[key]]
        for key, power in fixed.items()
    ]
    screening = replace(Screening.keeping(limits, devices), switched_on=_switched_on(net, cases))
    if own.security is not None:
        notes = left_out_sentences(own.outages)
        if any(table in _LIMITED_TABLES for case in cases.values() for table, _ in case.profiles):
            notes.append("The limits in result.monitored are for the net's own ratings. Scale them by your profiles.")
        screening = replace(screening, security=asdict(own.security), notes=notes)
    return screening, first


def _switched_on(net: Net, cases: Mapping[str, Any]) -> list[list[Any]]:
    """An idle device has no weights, so its bus must stay for a scenario to run it."""
    running = set()
    for case in cases.values():
        for table in SWITCHABLE:
            running |= {(table, index) for index in case.net[table].index[flags(case.net[table], "in_service")]}
        for (table, column), frame in case.profiles.items():
            if column == "in_service":
                running |= {(table, index) for index in frame.columns[frame.any()]}
    return [list(name) for name in sorted(_idle_devices(net)) if name in running]


def _idle_devices(net: Net) -> list[Name]:
    return [(table, int(index)) for table in SWITCHABLE for index in net[table].index[~flags(net[table], "in_service")]]


def _costs_by_device(case: Any, operating: Operating, power: Array) -> dict[Name, float]:
    names = zip(case.variables.table, case.variables.index.tolist(), strict=True)
    return dict(zip(names, operating.costs.by_variable(power).tolist(), strict=True))


def powers_of_fixed(fixed: list[list[Any]]) -> dict[Name, complex]:
    return {(table, index): p_mw + 1j * q_mvar for table, index, p_mw, q_mvar, _ in fixed}


def costs_of_fixed(case: Any, operating: Operating, fixed: list[list[Any]]) -> dict[Name, float]:
    """What the power of these rows of `Screening.fixed` costs at this step, for those that the case dispatches."""
    powers = powers_of_fixed(fixed)
    names = zip(case.variables.table, case.variables.index.tolist(), strict=True)
    power = np.array([powers.get(name, 0) for name in names]) / case.network.base_mva
    costs = _costs_by_device(case, operating, power.real if case.study.is_dc else power)
    return {name: costs[name] for name in powers if name in costs}


def fixed_in(case: Any, fixed: list[list[Any]]) -> list[list[Any]]:
    """These rows at the costs of another net, without those that it neither dispatches nor has switched off."""
    costs = dict.fromkeys(_idle_devices(case.net), 0.0) | costs_of_fixed(case, case.at(0), fixed)
    return [[table, index, p, q, costs[table, index]] for table, index, p, q, _ in fixed if (table, index) in costs]


def with_idle_at_zero(net: Net, screening: Screening) -> Screening:
    """A fixed device that is switched off keeps its row in the reduced net, without power or cost."""
    idle = set(_idle_devices(net))
    fixed = [[*row[:2], 0.0, 0.0, 0.0] if tuple(row[:2]) in idle else row for row in screening.fixed]
    return replace(screening, fixed=fixed)


def _can_be_fixed(net: Net, study: Study) -> dict[str, pd.Index]:
    """By table: the rows that can become fixed injections without a change to the rest of the problem."""
    if len(net.dcline) and net.poly_cost.empty:  # the default cost of a link has no row that could hold it
        return {}
    gen = net.gen[~flags(net.gen, "slack")]
    if (net.poly_cost.et == "dcline").any():  # pandapower finds such a cost by the number of gens
        gen = gen.iloc[:0]
    if not study.is_dc:  # an sgen neither holds nor limits its voltage
        has_limits = np.isfinite([numbers(gen, "min_vm_pu"), numbers(gen, "max_vm_pu")]).any(axis=0)
        gen = gen[~holds_its_voltage("gen", gen) & ~has_limits]
    return {"gen": gen.index, **{table: net[table].index for table in ("sgen", "load", "storage")}}


def kept_limits(net: Net, screening: Screening) -> set[Name]:
    """The branches and the buses whose limits the relaxed net has. All others are dropped."""
    branches = {(table, index) for table, index in screening.branches}
    buses = [*screening.buses, *(bus for table, index in branches for bus in buses_of(net, table, [index]))]
    # The buses of dispatched devices stay anyway, and their limits keep the solver within reason.
    fixed = {(table, index) for table, index, *_ in screening.fixed}
    for table, rows in {"ext_grid": net.ext_grid.index, **dispatched_rows(net)}.items():
        buses += [bus for index, bus in net[table].bus.loc[rows].items() if (table, index) not in fixed]
    return branches | {("bus", int(bus)) for bus in buses}


def relaxed(net: Net, study: Study, screening: Screening) -> Net:
    """A copy without the other limits, in which the fixed devices have their power. A fixed gen becomes an sgen."""
    net, kept = with_filled_flags(copy_net(net)), kept_limits(net, screening)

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
        free = others("bus")
        for column, none in (("min_vm_pu", 0.0), ("max_vm_pu", 2.0)):
            net.bus[column] = np.where(free, none, numbers(net.bus, column, none))
    return net


def _working_devices(net: Net) -> list[Name]:
    rows = {"ext_grid": net.ext_grid.index, **dispatched_rows(net)}
    return [(table, index) for table in rows for index in rows[table][flags(net[table].loc[rows[table]], "in_service")]]


def state_default_costs(net: Net) -> None:
    """Without any cost row, pandapower takes 1 for each injected MW, which a first row would end."""
    if net.poly_cost.empty and net.pwl_cost.empty:
        tables, elements = zip(*_working_devices(net), strict=True)
        signs = [DEVICES[table].sign if table in DEVICES else 1 for table in tables]
        pp.create_poly_costs(net, elements, list(tables), signs)


def _fix_devices(net: Net, fixed: pd.DataFrame) -> None:
    owners = _working_devices(net)
    state_default_costs(net)
    gone = set(zip(fixed.table, fixed.element, strict=True))
    left = [owner for owner in owners if owner not in gone]
    idle = [device for device in _idle_devices(net) if device not in gone]
    priced = pd.MultiIndex.from_arrays([net.poly_cost.et, net.poly_cost.element])
    net.poly_cost = net.poly_cost[priced.isin(left + idle) | (net.poly_cost.et == "dcline")].copy()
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
            frame.loc[rows.element, ["controllable", "in_service"]] = False, True
