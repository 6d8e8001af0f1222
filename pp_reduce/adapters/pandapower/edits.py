"""Carry what the user changed in the reduced net back to the full one, or refuse it by name."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core.grid import NONE
from ...errors import InputError, listing, row_error
from . import options
from .devices import zip_shares
from .opf_problem import clipped
from .power_map import PowerMap
from .schema import (
    BOUND_COLUMNS,
    BUS_COLUMNS,
    BUS_STATE,
    CHARACTERISTIC_TABLES,
    COST_TABLES,
    DC_TABLES,
    ZIP_COLUMNS,
)
from .tables import branches_at, copy_net, differing_cells, flags, numbers

if TYPE_CHECKING:
    from .written import PandapowerWritten

REMEDY = "Change the full net and reduce it again, or keep the buses concerned"
#: What a solver reads of a device besides its power. The weights of a moved one hold for these values only.
_DEVICE_MODEL = (
    "bus", *ZIP_COLUMNS, "controllable", "slack", "slack_weight", "pz_mw", "qz_mvar", "reactive_capability_curve",
)  # fmt: skip
_POWER_COLUMNS = r"^(scaling|[pq]s?(_[abc])?_m(w|var))$"


def edited_full_net(written: PandapowerWritten, edited: Any) -> Any:
    """A copy of the full net with the changes that the user made to the reduced one."""
    full, before = copy_net(written.model.net), written.as_written
    if edited.f_hz != before.f_hz and written.selection.removed.any():
        raise InputError(f"net.f_hz was changed, and the equivalents hold for {before.f_hz} Hz. {REMEDY}.")
    full.update({name: edited[name] for name in ("f_hz", "sn_mva")})
    full.update({table: edited[table].copy() for table in DC_TABLES if table in edited})
    changed = {name: value for name, value in edited.user_pf_options.items() if name not in options.START}
    full["user_pf_options"] = {
        name: full.user_pf_options[name] for name in options.START if name in full.user_pf_options
    }
    full.user_pf_options.update(changed)
    for table in ("bus", *BUS_COLUMNS):
        _carry_cells(written, table, full, edited)
    for table in COST_TABLES if written.model.opf else ():
        _carry_costs(written, table, full, edited)
    for table in CHARACTERISTIC_TABLES:
        _carry_characteristics(written, table, full, edited)
    _trace_moved_power(written, full, edited)
    return full


def survivors(written: PandapowerWritten, table: str) -> pd.Index:
    """The rows of a table that stand in the reduced net for themselves alone, and on their own node."""
    moved = written.selection.grid.devices[written.equivalent.moved]
    shared = written.model.net[table].index.intersection(written.as_written[table].index)
    return shared.difference(moved.index[moved.table == table], sort=False)


def _carry_cells(written: PandapowerWritten, table: str, full: Any, edited: Any) -> None:
    before, after = written.as_written[table], edited[table]
    if len(other := after.index.symmetric_difference(before.index)):
        raise row_error(table, other, "added to or dropped from the reduced net, so the full net differs", REMEDY)
    if not len(before) or before.equals(after):
        return
    shared, columns = before.columns.intersection(after.columns), before.columns.union(after.columns, sort=False)
    after = after.reindex(columns=columns)
    edits = differing_cells(before.reindex(columns=columns), after).drop(columns=["name", "geo"], errors="ignore")
    edits = edits.drop(written.corrections if table == "ward" else [])
    if not edits.any(axis=None):
        return
    is_original, holds_power = (
        edits.index.isin(full[table].index),
        edits.index.isin(written.devices.written.get(table, [])),
    )
    is_idle = is_original & ~holds_power & ~edits.index.isin(survivors(written, table))

    def refuse(rows: Any, chosen: Any, fault: str) -> None:
        cells = edits.loc[rows, edits.columns.intersection(list(chosen))]
        if cells.any(axis=None):
            column = cells.any().idxmax()
            raise row_error(table, cells.index[cells[column]], f"{column} was changed, {fault}", REMEDY, column)

    def was_or_is(column: str) -> Any:
        return flags(before.loc[edits.index], column) | flags(after.loc[edits.index], column)

    refuse(~is_original & ~holds_power, shared, "and an equivalent was changed that cannot be traced back")
    moved = "and only the power of a moved device can be traced back"
    model = [*_DEVICE_MODEL, *["type"] * (written.model.study == "three_phase"), *["vm_pu"] * (not written.model.dc)]
    refuse(holds_power, [*model, "r_ohm", "x_ohm"], moved)
    refuse(is_idle & was_or_is("in_service"), ["in_service"], "and the device was moved without weights as an idle one")
    if written.model.opf and table == "sgen":
        refuse(holds_power & ~was_or_is("controllable"), BOUND_COLUMNS, moved)
    for column in BUS_STATE if table == "bus" else ():
        refuse(edits.index.isin(written.frozen_buses(column)), [column], "and an equivalent depends on it")

    edits.loc[holds_power, edits.filter(regex=_POWER_COLUMNS).columns] = False  # the weights undo these
    for column in edits.columns[edits[is_original].any()]:
        values = after[column].loc[edits.index[edits[column] & is_original]]
        old = full[table].reindex(columns=[column])[column]
        full[table][column] = pd.concat([old.drop(values.index), values][len(values) == len(old) :]).reindex(old.index)


def _carry_costs(written: PandapowerWritten, table: str, full: Any, edited: Any) -> None:
    costs = edited[table]
    for target, rows in costs.groupby("et"):
        if len(lost := rows.index[~rows.element.isin(full[target].index)]):
            raise row_error(table, lost, f"the cost of an equivalent {target} cannot be traced back", REMEDY, "element")
    full[table] = costs.copy()  # only the costs of idle devices are ever dropped
    idle = written.model.net[table].drop(written.as_written[table].index.union(costs.index), errors="ignore")
    if len(idle):
        full[table] = pd.concat([costs, idle]).sort_index()


def _carry_characteristics(written: PandapowerWritten, table: str, full: Any, edited: Any) -> None:
    before, after = written.as_written.get(table), edited.get(table)
    if before is None or after is None:
        full.update({} if after is None else {table: after.copy()})
        return
    edits = differing_cells(before, after.reindex(before.index)).any(axis=1)
    changed = [*before.id_characteristic[edits], *after.id_characteristic[~after.index.isin(before.index[~edits])]]
    for target in CHARACTERISTIC_TABLES[table]:
        gone = full[target].drop(survivors(written, target))
        if len(rows := gone.index[np.isin(numbers(gone, "id_characteristic_table"), changed)]):
            raise row_error(target, rows, f"part of an equivalent, but its rows of {table} were changed", REMEDY)
    full[table] = after.copy()


def _trace_moved_power(written: PandapowerWritten, full: Any, solved: Any) -> None:
    """Change each original device as the rows that hold its power were changed."""
    before = written.as_written
    edits = (differing_cells(before[table].loc[rows], solved[table]) for table, rows in written.devices.written.items())
    if not any(cells.filter(regex=f"{_POWER_COLUMNS}|in_service").any(axis=None) for cells in edits):
        return
    mapping = PowerMap.of(written)
    sources, origins = mapping.sources, mapping.origins
    stated, scaling = mapping.traced(solved, sources.stated, sources.scaling)
    changed = ~np.isclose(stated * scaling, sources.stated * sources.scaling, rtol=1e-9, atol=1e-13)
    explained = np.allclose(mapping.apply(stated * scaling), np.prod(mapping.rows.read(solved), axis=0), rtol=1e-6)
    shares_a_row = abs(mapping.weights).T @ (np.diff(mapping.weights.indptr) > 1) > 0
    if not explained or (changed & shares_a_row).any():
        message = "Rows that hold parts of several devices were changed. Their devices are scaled in proportion."
        warnings.warn(f"{message} with_injections() is exact.", RuntimeWarning, stacklevel=6)
    for table in set(origins.table[changed]):
        cells = np.flatnonzero(changed & (origins.table == table))
        _, first = np.unique(np.c_[origins.index[cells], origins.phase[cells]], axis=0, return_index=True)
        cells = cells[first]  # the source inside an xward is a second origin of the same row
        if table == "motor":
            full.motor.loc[origins.index[cells], "scaling"] = scaling[cells] * (stated / sources.stated)[cells].real
        elif table in ("load", "sgen", "storage"):
            origins[cells].write(full, stated[cells])
            full[table].loc[origins.index[cells], "scaling"] = scaling[cells]
        else:
            own_scaling = origins[cells].read(full)[1]
            origins[cells].write(full, stated[cells] * scaling[cells] / np.where(own_scaling == 0, 1, own_scaling))
    sgen = full.sgen.loc[np.unique(origins.index[changed & (origins.table == "sgen")])]
    for column in ("p_mw", "q_mvar")[: 2 - written.model.dc] if written.model.opf else ():
        beyond = ~np.isclose(clipped(sgen, column, numbers(sgen, column)), numbers(sgen, column))
        if (
            beyond := beyond & ~sgen.index.isin(solved.sgen.index[np.isfinite(numbers(solved.sgen, f"max_{column}"))])
        ).any():
            fault = f"{column} was changed to beyond its bounds, to which the full net's OPF would clip it"
            raise row_error("sgen", sgen.index[beyond], fault, REMEDY, column)


def check_options(written: PandapowerWritten, edited: Any, used: Mapping[str, Any]) -> None:
    """Refuse the options, ``used`` on the reduced net, under which the equivalent would be another."""
    model, full = written.model, written.model.net
    reference = options.of_study(full, model.study)
    if used["ac"] != reference["ac"]:
        kind = "AC" if used["ac"] else "DC"
        raise InputError(f"solved holds {kind} results, and the net was reduced for study={model.study!r}. Solve that.")
    changed = [name for name in used if used[name] != reference[name]]
    names = [name for name in options.unknown(edited.user_pf_options) if name not in full.user_pf_options]
    names = names if model.study == "ac" else []
    for name in changed:
        if any(len(rows.difference(survivors(written, table))) for table, rows in options.acts_on(full, name).items()):
            names.append(name)
    if names:
        raise InputError(
            f"The options {listing(names)} were changed, and the equivalents hold only for those of the full net. "
            "Solve without them, or set them on the full net with pandapower.set_user_pf_options and reduce it again.",
            table="user_pf_options",
            indices=names,
        )
    _check_zip_shares(written, edited, used["voltage_depend_loads"])


def _check_zip_shares(written: PandapowerWritten, edited: Any, in_force: bool) -> None:
    """pandapower scales moved power by the mean ZIP share of the loads on its node, and the rows allow for one mean."""
    if written.model.study != "ac":
        return
    size, node_of_bus = len(written.equivalent.voltage), written.node_of_bus
    before = zip_shares(written.as_written, "ac", node_of_bus, size)
    after = zip_shares(_with_option(edited, "voltage_depend_loads", in_force), "ac", node_of_bus, size)
    rows = {**written.devices.written}
    rows["ward"] = [*rows.get("ward", []), *written.zip.rows]
    for table, index in rows.items() if not np.allclose(before, after) else ():
        frame = edited[table].loc[index]
        buses = frame.bus[flags(frame, "in_service")]
        node = node_of_bus.loc[buses].to_numpy()
        if table != "gen" and (differs := ~np.isclose(before[node], after[node]).all(axis=1)).any():
            fault = "the mean of the const_z and const_i shares of its loads was changed, and it scales moved power too"
            raise row_error(
                "bus", buses[differs].unique(), fault, f"To switch a load off, set its scaling to 0. {REMEDY}"
            )


def _with_option(net: Any, name: str, value: Any) -> Any:
    work = copy_net(net, scratch=True)
    work["user_pf_options"] = {name: value}
    return work


def check_supply(written: PandapowerWritten, supplied: pd.Index) -> None:
    """Refuse a solution that supplies a dead bus at which removed branches ended."""
    full, grid = written.model.net, written.selection.grid
    woken = supplied.intersection(grid.buses[grid.bus_node == NONE])
    for table, rows in branches_at(full, woken).items() if len(woken) else ():
        if len(lost := rows.difference(written.as_written[table].index)):
            fault = f"removed, but it ends at one of the buses {listing(woken)}, which had no supply and now have"
            raise row_error(table, lost, fault, "Name what you switch in keep_branches")
