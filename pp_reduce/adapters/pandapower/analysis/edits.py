"""Carry what the user changed in the reduced net back to the full one, or refuse it by name."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ....core.grid import Array
from ....errors import InputError, row_error, warn
from ....studies.study import Study
from ..mapping.power_map import PowerMap
from ..native import options
from ..native.opf import clipped
from ..native.q_curves import sgens_with_curve_bounds
from ..native.rows import assign_cells
from ..native.schema import (
    BOUND_COLUMNS,
    BUS_COLUMNS,
    BUS_STATE,
    CHARACTERISTIC_TABLES,
    COST_TABLES,
    DC_TABLES,
    ZIP_COLUMNS,
    Net,
)
from ..native.tables import copy_net, differing_cells, flags, numbers
from ..record import Record
from .added_rows import added_rows

REMEDY = "Change the full net and reduce it again, or keep the buses concerned"
#: What a solver reads of a device besides its power. The weights of a moved one hold for these values only.
_DEVICE_MODEL = (
    "bus", *ZIP_COLUMNS, "controllable", "slack", "slack_weight", "pz_mw", "qz_mvar", "reactive_capability_curve",
)  # fmt: skip
POWER_COLUMNS = r"^(scaling|[pq]s?(_[abc])?_m(w|var))$"


def edited_full_net(record: Record, edited: Net) -> Any:
    """A copy of the full net with the changes that the user made to the reduced one. See `with_free_indices`."""
    full, before = copy_net(record.full), record.as_written
    if edited.f_hz != before.f_hz and record.removed.any():
        raise InputError(f"net.f_hz was changed, and the equivalents hold for {before.f_hz} Hz. {REMEDY}.")
    full.update({name: edited[name] for name in ("f_hz", "sn_mva")})
    full.update({table: edited[table].copy() for table in DC_TABLES if table in edited})
    changed = {name: value for name, value in edited.user_pf_options.items() if name not in options.START}
    full["user_pf_options"] = {
        name: full.user_pf_options[name] for name in options.START if name in full.user_pf_options
    }
    full.user_pf_options.update(changed)
    for table in ("bus", *BUS_COLUMNS):
        _carry_cells(record, table, full, edited)
    for table, rows in added_rows(record, edited).items():
        full[table] = pd.concat([part for part in (full[table], edited[table].loc[rows]) if len(part)])
    for table in COST_TABLES if record.opf else ():
        _carry_costs(record, table, full, edited)
    for table in CHARACTERISTIC_TABLES:
        _carry_characteristics(record, table, full, edited)
    _trace_moved_power(record, full, edited)
    return full


def _carry_cells(record: Record, table: str, full: Net, edited: Net) -> None:
    before, after = record.as_written[table], edited[table].drop(added_rows(record, edited, [table]).get(table, []))
    if len(other := after.index.symmetric_difference(before.index)):
        fault = "added to or dropped from the reduced net, or numbered anew on the way through a .m or .raw file"
        raise row_error(table, other, fault, REMEDY)
    if not len(before) or before.equals(after):
        return
    shared, columns = before.columns.intersection(after.columns), before.columns.union(after.columns, sort=False)
    after = after.reindex(columns=columns)
    edits = differing_cells(before.reindex(columns=columns), after).drop(columns=["name", "geo"], errors="ignore")
    edits = edits.drop(record.corrections if table == "ward" else [])
    if table == "line" and record.opf:  # Without a limit, the rating of an equivalent has no effect on an OPF.
        is_unlimited = np.isnan(numbers(after.loc[edits.index], "max_loading_percent"))
        edits.loc[is_unlimited & ~edits.index.isin(full.line.index), "max_i_ka"] = False
    if not edits.any(axis=None):
        return
    is_original, holds_power = (
        edits.index.isin(full[table].index),
        edits.index.isin(record.moved_rows.get(table, [])),
    )
    is_idle = is_original & ~holds_power & ~edits.index.isin(record.survivors(table))

    def refuse(rows: Any, chosen: Any, fault: str, remedy: str = REMEDY) -> None:
        cells = edits.loc[rows, edits.columns.intersection(list(chosen))]
        if cells.any(axis=None):
            column = cells.any().idxmax()
            raise row_error(table, cells.index[cells[column]], f"{column} was changed, {fault}", remedy, column)

    def was_or_is(column: str) -> Any:
        return flags(before.loc[edits.index], column) | flags(after.loc[edits.index], column)

    remedy = f"{REMEDY}. If you did not change it, solve this result's own net, since with_injections() writes another"
    refuse(~is_original & ~holds_power, shared, "so an equivalent was changed, which cannot be traced back", remedy)
    moved = "and only the power of a moved device can be traced back"
    model = [*_DEVICE_MODEL, "r_ohm", "x_ohm"]
    if record.study is Study.THREE_PHASE:
        model.append("type")
    if not record.study.is_dc:
        model.append("vm_pu")
    refuse(holds_power, model, moved)
    refuse(holds_power & ~is_original & (table == "gen"), BOUND_COLUMNS, moved)
    refuse(is_idle & was_or_is("in_service"), ["in_service"], "and the device was moved without weights as an idle one")
    if table in ("ward", "xward"):
        admittances = [one[table].reindex(edits.index)[["pz_mw", "qz_mvar"]] for one in (record.as_written, full)]
        is_mixed = pd.concat(admittances, axis=1).fillna(0).any(axis=1).to_numpy() | (table == "xward")
        refuse(holds_power & is_mixed, ["in_service"], "but its admittance is part of an equivalent")
    if record.opf and table == "sgen":
        refuse(holds_power & ~was_or_is("controllable"), BOUND_COLUMNS, moved)
    for column in BUS_STATE if table == "bus" else ():
        refuse(edits.index.isin(record.frozen_buses(column)), [column], "and an equivalent depends on it")

    edits.loc[holds_power, edits.filter(regex=POWER_COLUMNS).columns] = False  # the weights undo these
    for column in edits.columns[edits[is_original].any()]:
        values = after[column].loc[edits.index[edits[column] & is_original]]
        old = full[table].reindex(columns=[column])[column]
        if len(values) < len(old):
            values = pd.concat([old.drop(values.index), values])
        full[table][column] = values.reindex(old.index)


def _carry_costs(record: Record, table: str, full: Net, edited: Net) -> None:
    costs = edited[table]
    for target, rows in costs.groupby("et"):
        if len(lost := rows.index[~rows.element.isin(full[target].index)]):
            raise row_error(table, lost, f"the cost of an equivalent {target} cannot be traced back", REMEDY, "element")
    full[table] = costs.copy()  # only the costs of idle devices are ever dropped
    idle = record.full[table].drop(record.as_written[table].index.union(costs.index), errors="ignore")
    if len(idle):
        full[table] = pd.concat([costs, idle]).sort_index()


def _carry_characteristics(record: Record, table: str, full: Net, edited: Net) -> None:
    before, after = record.as_written.get(table), edited.get(table)
    if before is None or after is None:
        full.update({} if after is None else {table: after.copy()})
        return
    edits = differing_cells(before, after.reindex(before.index)).any(axis=1)
    changed = [*before.id_characteristic[edits], *after.id_characteristic[~after.index.isin(before.index[~edits])]]
    for target in CHARACTERISTIC_TABLES[table]:
        gone = full[target].drop(record.survivors(target))
        if len(rows := gone.index[np.isin(numbers(gone, "id_characteristic_table"), changed)]):
            raise row_error(target, rows, f"part of an equivalent, but its rows of {table} were changed", REMEDY)
    full[table] = after.copy()


def _trace_moved_power(record: Record, full: Net, solved: Net) -> None:
    """Change each original device as the rows that hold its power were changed."""
    before = record.as_written
    edited = {}
    for table, rows in record.moved_rows.items():
        cells = differing_cells(before[table].loc[rows], solved[table]).filter(regex=f"{POWER_COLUMNS}|in_service")
        edited[table] = cells.index[cells.any(axis=1)]
    if not any(map(len, edited.values())):
        return
    mapping = PowerMap.of(record)
    for table, rows in edited.items():
        if len(lost := rows.difference(mapping.rows.index[mapping.rows.table == table])):
            raise row_error(table, lost, "changed, but it stands for shunts and holds the power of no device", REMEDY)
    sources, origins, rest = mapping.sources, mapping.origins, mapping.rest(before)
    stated, scaling = mapping.traced(solved, sources.stated, sources.scaling, rest)
    if (is_idle := sources.folds_scaling & (sources.scaling == 0) & (stated != sources.stated)).any():
        table = origins.table[is_idle][0]
        fault = "its scaling was 0 when it moved, so it cannot take up the change of its row"
        raise row_error(table, np.unique(origins.index[is_idle & (origins.table == table)]), fault, REMEDY)
    changed = ~np.isclose(stated * scaling, sources.stated * sources.scaling, rtol=1e-9, atol=1e-13)
    found = mapping.settable(mapping.apply(stated * scaling)) + rest
    explained = np.allclose(found, np.prod(mapping.rows.read(solved), axis=0), rtol=1e-6)
    if not explained or (changed & mapping.shares_a_row).any():
        message = "Rows that hold parts of several devices were changed. Their devices are scaled in proportion."
        warn(f"{message} with_injections() is exact.")
    for table in set(origins.table[changed]):
        cells = np.flatnonzero(changed & (origins.table == table))
        _, first = np.unique(np.c_[origins.index[cells], origins.phase[cells]], axis=0, return_index=True)
        cells = cells[first]  # the source inside an xward is a second origin of the same row
        if table == "motor":
            _write_motors(full, origins.index[cells], sources.stated[cells], (stated * scaling)[cells], record.study)
        elif table in ("load", "sgen", "storage"):
            origins[cells].write(full, stated[cells])
            full[table].loc[origins.index[cells], "scaling"] = scaling[cells]
        else:
            own_scaling = numbers(full[table].loc[origins.index[cells]], "scaling", 1)
            origins[cells].write(full, stated[cells] * scaling[cells] / np.where(own_scaling == 0, 1, own_scaling))
            assign_cells(full[table], origins.index[cells[own_scaling == 0]], {"scaling": 1.0})
    # Without power, a generator would still hold its voltage.
    working = np.zeros(len(mapping.rows))
    for table in set(mapping.rows.table):
        rows = mapping.rows.table == table
        working[rows] = flags(solved[table].loc[mapping.rows.index[rows]], "in_service")
    is_off = (origins.table == "gen") & (abs(mapping.weights).T @ working == 0)
    full.gen.loc[origins.index[is_off], "in_service"] = False
    full.gen.loc[origins.index[is_off], "p_mw"] = record.full.gen.p_mw.loc[origins.index[is_off]]
    if not record.opf:
        return
    sgen = sgens_with_curve_bounds(full).loc[np.unique(origins.index[changed & (origins.table == "sgen")])]
    for column in ("p_mw",) if record.study.is_dc else ("p_mw", "q_mvar"):
        is_bounded = sgen.index.isin(solved.sgen.index[np.isfinite(numbers(solved.sgen, f"max_{column}"))])
        beyond = ~is_bounded & ~np.isclose(clipped(sgen, column, numbers(sgen, column)), numbers(sgen, column))
        if beyond.any():
            fault = f"{column} was changed to beyond its bounds, to which the full net's OPF would clip it"
            raise row_error("sgen", sgen.index[beyond], fault, REMEDY, column)


def _write_motors(full: Net, index: Array, rated: Array, power: Array, study: Study) -> None:
    """A motor has no columns of power. Its scaling gives the active part, and its power factor the rest."""
    power = np.where(np.abs(power) > 1e-12 * np.abs(rated), power, 0)  # Round-off has no power factor.
    is_running = (power != 0) & (not study.is_dc)
    is_impossible = (rated.real == 0) | (is_running & ((power.real <= 0) | (power.imag < -1e-9 * power.real)))
    if is_impossible.any():
        fault = "the rows that hold its power were changed to a power that this motor cannot draw"
        raise row_error("motor", index[is_impossible], fault, "Add a load for the difference instead")
    assign_cells(full.motor, index, {"scaling": power.real / rated.real})
    assign_cells(full.motor, index[is_running], {"cos_phi": np.cos(np.angle(power[is_running]))})
