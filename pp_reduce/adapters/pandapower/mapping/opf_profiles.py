"""Check at every step of a profile that what became of the removed OPF limits still holds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from tqdm import tqdm

from ....core.branches import Spans
from ....core.grid import NONE, Array, Grid
from ....core.opf.ac_limits import AcLimits
from ....core.opf.dc_limits import DcLimits
from ....core.opf.verdict import LimitVerdict
from ....core.selection import Selection
from ....errors import InputError, row_error
from ....studies.profiles import Profiles, checked_profiles
from ..native.opf import as_opf_reads
from ..native.schema import Net, power_columns
from ..native.tables import numbers
from ..read.opf_problem import OpfProblem
from ..read.reading import Reading
from ..record import Record
from .cells import NodalPower, chunks
from .opf_bounds import BoundProfiles
from .opf_steps import with_clipped_sgens, with_switching_as_scaling
from .profiles import map_profiles

_P_BOUNDS, _VM_BOUNDS = ("min_p_mw", "max_p_mw"), ("min_vm_pu", "max_vm_pu")
#: Columns on which no DC flow depends, and no range of a dispatch.
_NO_EFFECT_ON_DC_FLOWS = {
    *_VM_BOUNDS, "min_q_mvar", "max_q_mvar", "q_mvar", "vm_pu", "va_degree", "max_loading_percent", "max_i_ka", "df"
}  # fmt: skip
_SAME_LIMIT_PU = 1e-7


def map_checked_profiles(record: Record, profiles: Profiles) -> Profiles:
    """`map_profiles`, which refuses a step at which a removed limit is no longer right.

    In AC, the tightened voltage limits change with the power behind them, and become profiles too.
    """
    reading, selection, spans, verdict = record.reading, record.selection, record.spans, record.verdict
    if verdict is None:
        return map_profiles(record, profiles)
    profiles, steps = checked_profiles(profiles, reading.net)
    devices = selection.grid.devices[record.is_moved]
    profiles = _without_switching_of_moved(record, profiles)
    mapped = dict(
        map_profiles(record, with_clipped_sgens(reading.net, profiles, devices.index[devices.table == "sgen"]))
    )
    if reading.study.is_dc:
        outdated = _outdated_in_dc(reading, selection.grid, spans, verdict, profiles, len(steps))
    else:
        outdated, limits = _outdated_in_ac(reading, selection, spans, verdict, profiles, len(steps))
        for node, by_step in limits.items():
            for bus in record.node_of_bus.index[record.node_of_bus == node]:
                for column, values in zip(_VM_BOUNDS, by_step.T, strict=True):
                    mapped["bus", column] = mapped.get(("bus", column), pd.DataFrame(index=steps)).copy()
                    mapped["bus", column][bus] = values
    if outdated:
        branch = min(outdated, key=outdated.__getitem__)
        elements, element = selection.grid.elements, spans.branches.element[branch]
        fault = f"at step {steps[outdated[branch]]} a limit here can bind, and the reduced net does not hold it"
        remedy = "Name the branch in keep_branches, or give the full net its profiles before you reduce it"
        raise row_error(elements.table[element], [elements.index[element]], fault, remedy)
    return mapped


def _without_switching_of_moved(record: Record, profiles: Profiles) -> Profiles:
    """A fixed power that has moved has no row to switch, so its profile of ``in_service`` becomes one of scaling."""
    assert record.opf is not None
    moved = record.selection.grid.devices[record.is_moved & record.opf.is_fixed]
    profiles = dict(profiles)
    for table in ("load", "sgen", "storage"):
        if (frame := profiles.get((table, "in_service"))) is None:
            continue
        is_moved = frame.columns.isin(moved.index[moved.table == table])
        if is_moved.any():
            own = {key: profiles[key] for key in profiles.keys() & {(table, "scaling")}}
            own[table, "in_service"] = frame.loc[:, is_moved]
            profiles[table, "scaling"] = with_switching_as_scaling(record.full, own)[table, "scaling"]
            profiles[table, "in_service"] = frame.loc[:, ~is_moved]
    return profiles


def objections_of_profiles(reading: Reading, proposal: Selection) -> dict[int, str]:
    """The buses that a DC OPF needs at some step of the net's own controllers."""
    controls = reading.controls
    if not (reading.opf and reading.study.is_dc and (controls.plain or controls.others)):
        return {}
    grid, spans = proposal.grid, reading.opf.spans_of(proposal)
    verdict, needed = reading.opf.review(proposal, spans), {}
    for profiles, steps, is_complete in _controlled_steps(reading):
        for branch, step in _outdated_in_dc(reading, grid, spans, verdict, profiles, len(steps), is_complete).items():
            element = spans.branches.element[branch]
            name = f"{grid.elements.table[element]} {grid.elements.index[element]}"
            when = f"at step {steps[step]}" if is_complete else "under a controller whose steps are not known"
            for bus in grid.terminals.bus[(grid.terminals.element == element) & proposal.removed[grid.terminals.bus]]:
                needed[int(bus)] = f"{name} is kept, because its limit can bind {when}"
    return needed


def _controlled_steps(reading: Reading) -> Iterator[tuple[Profiles, pd.Index, bool]]:
    """Profiles, their steps, and False if other controllers act too.

    The powers come by themselves as well, since they are mapped, and checked again, without the rest.
    """
    controls, is_complete = reading.controls, not reading.controls.others
    if len(controls.plain) > len(controls.constant):
        try:
            yield *checked_profiles(controls.profiles(powers_only=False), reading.net), is_complete
        except InputError:  # such as a profile of text
            is_complete = False
    if controls.constant:
        yield *checked_profiles(controls.profiles(), reading.net), is_complete
    elif not is_complete:
        yield {}, pd.RangeIndex(1), False


def _fixed_power_changes(reading: Reading, grid: Grid, profiles: Profiles, count: int) -> Iterator[tuple[Array, Array]]:
    """Positions in time, with the change of the fixed injection in per unit, as nodes by those steps."""
    assert reading.opf is not None
    net, fixed = as_opf_reads(reading.net), grid.devices[reading.opf.is_fixed]
    power = NodalPower(net, fixed, grid.node_count, with_clipped_sgens(net, profiles, net.sgen.index))
    for positions in chunks(count, power.values_per_step + len(grid.elements)):
        yield positions, power.at(positions) - power.base[:, None]


def _first_change(net: Net, profiles: Profiles) -> int | None:
    """The first position in time at which one of the profiles differs from the net."""
    changes = [
        np.flatnonzero((frame != net[table].reindex(index=frame.columns, columns=[column])[column]).any(axis=1))
        for (table, column), frame in profiles.items()
    ]
    return min((int(steps[0]) for steps in changes if len(steps)), default=None)


def _outdated_in_dc(
    reading: Reading,
    grid: Grid,
    spans: Spans,
    verdict: LimitVerdict,
    profiles: Profiles,
    count: int,
    is_complete: bool = True,
) -> dict[int, int]:
    """By branch of the spans whose verdict fails: the first position in time at which it does."""
    assert reading.opf is not None
    limits = reading.opf.limits_on(grid)
    assert isinstance(limits, DcLimits)
    bounds = BoundProfiles(reading.net, reading.opf.variables, profiles)
    outdated: dict[int, int] = {}
    first_unknown = _first_change(reading.net, _unknown_in_dc(profiles, bounds)) if is_complete else 0
    is_known = np.arange(count) < (count if first_unknown is None else first_unknown)
    for positions, change in _fixed_power_changes(reading, grid, profiles, count):
        fixed = limits.fixed[:, None] + change.real
        both = np.array([[bounds.at(step, scaled)[:, 0] for step in positions] for scaled in (True, False)])
        lowest, highest = both[:, :, 0].min(axis=0).T, both[:, :, 1].max(axis=0).T
        fails = limits.outdated(spans, verdict, fixed, lowest, highest, is_known[positions])
        for branch in np.flatnonzero(fails.any(axis=1)).tolist():
            outdated.setdefault(branch, int(positions[fails[branch].argmax()]))
    return outdated


def _unknown_in_dc(profiles: Profiles, bounds: BoundProfiles) -> Profiles:
    """The profiles whose effect on the flows is not known."""
    others = {}
    for (table, column), frame in profiles.items():
        if column in _P_BOUNDS:
            others[table, column] = frame.drop(columns=bounds.followed.get((table, column), []))
        elif not (column in power_columns(table) or column in _NO_EFFECT_ON_DC_FLOWS or table.endswith("_cost")):
            others[table, column] = frame
    return others


def _outdated_in_ac(
    reading: Reading, selection: Selection, spans: Spans, verdict: LimitVerdict, profiles: Profiles, count: int
) -> tuple[dict[int, int], dict[int, Array]]:
    """As in DC, and for each port whose voltage limits now vary, those as steps by (lowest, highest)."""
    assert reading.opf is not None and verdict.voltage_limits is not None
    problem, grid, pieces = reading.opf, selection.grid, spans.pieces
    base = problem.limits_on(grid)
    assert isinstance(base, AcLimits)
    ports, outdated = np.unique(pieces.port_node), dict[int, int]()
    limited = np.flatnonzero(base.limited_pieces(spans)[spans.piece])
    watched = pieces.port_node[np.isin(pieces.port_piece, spans.piece[limited])]
    own, others = _port_limits(reading.net, problem, ports, watched, profiles, count)
    tightened = np.repeat(verdict.voltage_limits[None, ports], count, axis=0)
    for positions, changes in _fixed_power_changes(reading, grid, profiles, count) if len(ports) else ():
        for step, change in zip(tqdm(positions, "limits", leave=False, disable=None), changes.T, strict=True):
            if not change[pieces.eliminated].any() and (own[step] == base.limits[ports]).all():
                continue
            limits = base.limits.copy()
            limits[ports] = own[step]
            now = problem.review(selection, spans, AcLimits(base.injection + change, base.nominal, limits, base.rigid))
            fails = ~np.isclose(now.reach, verdict.reach, rtol=1e-6)
            fails[np.r_[spans.piece[now.fate == "needed"], pieces.of_node[now.needed_nodes]]] = True
            if fails.any():
                loading = _estimated_loading(spans, grid.voltage, base.injection + change)
                return {int(np.argmax(fails[spans.piece] * (1 + loading))): int(step)}, {}
            assert now.voltage_limits is not None
            tightened[step] = now.voltage_limits[ports]
    if (step := _first_change(reading.net, others)) is not None:
        outdated[int(limited[0])] = step
    varies = (np.abs(tightened - verdict.voltage_limits[ports]) > _SAME_LIMIT_PU) | (own != base.limits[ports])
    chosen = np.flatnonzero(varies.any(axis=(0, 2)) & ~base.rigid[ports])
    return outdated, {int(ports[port]): tightened[:, port] for port in chosen}


def _estimated_loading(spans: Spans, reference: Array, injection: Array) -> Array:
    """By branch: its current over its limit, closely enough to tell which branch of a piece is at fault."""
    voltage, branches = spans.elimination.back_substitute(reference, np.conj(injection / reference)), spans.branches
    return np.abs(branches.currents(voltage)[0]) / branches.limit


def _port_limits(
    net: Net, problem: OpfProblem, ports: Array, watched: Array, profiles: Profiles, count: int
) -> tuple[Array, Profiles]:
    """The ports' own voltage limits by step, and the profiles that change the ``watched`` ones in an unknown way."""
    network, others = problem.network, {}
    limits = np.repeat(problem.voltage_limits[None, ports], count, axis=0)
    for (table, column), frame in profiles.items():
        if table not in ("bus", "gen", "ext_grid"):
            continue
        rows = net[table].loc[frame.columns]
        node = network.bus_node[network.positions(rows.index if table == "bus" else rows.bus)]
        port, values = pd.Index(ports).get_indexer(node), frame.to_numpy()
        if table == "bus" and column in _VM_BOUNDS:
            side, chosen = _VM_BOUNDS.index(column), (port != NONE) & ~problem.rigid[node]
            limits[:, port[chosen], side] = values[:, chosen]
        elif column == "vm_pu":
            held = np.isclose(problem.voltage_limits[node], numbers(rows, "vm_pu")[:, None], rtol=0).all(axis=1)
            limits[:, port[held & (port != NONE)]] = values[:, held & (port != NONE), None]
        elif column in (*_VM_BOUNDS, "in_service", "controllable", "bus"):
            others[table, column] = frame.loc[:, np.isin(node, watched)]
    return limits, others
