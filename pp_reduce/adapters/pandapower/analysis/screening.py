"""Find the limits and the dispatched devices that matter in some scenarios, and relax a net to those."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ....core.grid import Array
from ....core.opf.checks import AT_LIMIT, limits_in_reach
from ....core.opf.problem import NoOptimum, Operating, Optimum
from ....errors import ConvergenceError, listing, warn
from ....studies.screening import Name, Screening
from ....studies.security import left_out_sentences, remedy_for
from ....studies.study import Study
from ...opf_study import OpfStudy
from ..mapping.opf_steps import SWITCHABLE
from ..native.opf import with_filled_flags
from ..native.schema import UNLIMITED_MVA, Net
from ..native.tables import buses_of, copy_net, flags, numbers
from .fixed_devices import (
    at_bound,
    can_be_fixed,
    costs_by_device,
    dispatched_with_slacks,
    fix_devices,
    idle_devices,
    pressed_to_bounds,
    with_safe_costs,
)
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


def warn_of_misreadings(case: Any) -> None:
    for table, rows, how in misreadings(case.net, case.variables, case.study.is_dc):
        warn(f"{table} {listing(rows)}: pandapower's OPF {how}. The reduction follows the tables, as run_opf does.")


def screen(cases: Mapping[str, Any], margin: float, fix_generators: bool) -> tuple[Screening, Optimum]:
    """Solve all steps of the named cases. The first is the net itself, whose optimum is returned too."""
    own = next(iter(cases.values()))
    net = own.net
    movable = can_be_fixed(net, own.study) if fix_generators else set()
    warn_of_misreadings(own)
    limits: set[tuple[Any, ...]] = set()
    fixed: dict[Name, complex] = {}
    first, costs = None, dict[Name, float]()
    for name, case in cases.items():
        for _, operating, optimum in optima(case, name):
            limits |= case.names(limits_in_reach(case.problem, operating, optimum, max(margin, AT_LIMIT)))
            pressed = pressed_to_bounds(case, operating, optimum, _CLEAR_OF_PRICE) if fix_generators else {}
            cost_of = costs_by_device(case, operating, optimum.power) if fix_generators else {}
            if first is None:
                first, costs = optimum, cost_of
                fixed = {key: power for key, power in pressed.items() if key in movable}
            fixed = {
                key: power
                for key, power in fixed.items()
                if abs(pressed.get(key, np.inf) - power) < at_bound(own) and np.isclose(cost_of[key], costs[key])
            }
    assert first is not None
    devices = [
        [*key, float(power.real * net.sn_mva), float(power.imag * net.sn_mva), costs[key]]
        for key, power in fixed.items()
    ]
    switched_on, switched_off = _switched(net, cases)
    screening = replace(Screening.keeping(limits, devices), switched_on=switched_on, switched_off=switched_off)
    screening = with_safe_costs(net, own.study, screening)
    if own.security is not None:
        notes = left_out_sentences(own.outages)
        if any(table in _LIMITED_TABLES for case in cases.values() for table, _ in case.profiles):
            notes.append("The limits in result.monitored are for the net's own ratings. Scale them by your profiles.")
        screening = replace(screening, security=asdict(own.security), notes=notes)
    return screening, first


def _switched(net: Net, cases: Mapping[str, Any]) -> tuple[list[list[Any]], list[list[Any]]]:
    """The idle devices that a scenario runs, and the others that a profile stops.

    An idle device has no weights, so its bus must stay for a scenario to run it.
    """
    idle, running, stopped = set(idle_devices(net)), set(), set()
    for case in cases.values():
        for table in SWITCHABLE:
            running |= {(table, index) for index in case.net[table].index[flags(case.net[table], "in_service")]}
        for (table, column), frame in case.profiles.items():
            if column == "in_service":
                running |= {(table, index) for index in frame.columns[frame.any()]}
                stopped |= {(table, int(index)) for index in frame.columns[~frame.all()]}
    return [list(name) for name in sorted(idle) if name in running], [list(name) for name in sorted(stopped - idle)]


def kept_limits(net: Net, screening: Screening) -> set[Name]:
    """The branches and the buses whose limits the relaxed net has. All others are dropped."""
    branches = {(table, index) for table, index in screening.branches}
    buses = [*screening.buses, *(bus for table, index in branches for bus in buses_of(net, table, [index]))]
    # The buses of dispatched devices stay anyway, and their limits keep the solver within reason.
    fixed = {(table, index) for table, index, *_ in screening.fixed}
    for table, rows in dispatched_with_slacks(net).items():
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
        fix_devices(net, study, screening)
    if not study.is_dc:
        free = others("bus")
        for column, none in (("min_vm_pu", 0.0), ("max_vm_pu", 2.0)):
            net.bus[column] = np.where(free, none, numbers(net.bus, column, none))
    return net
