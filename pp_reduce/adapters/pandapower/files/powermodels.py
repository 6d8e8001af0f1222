"""The network dictionary of PowerModels.jl, through pandapower's converter."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower.idx_brch import BR_B, BR_B_ASYM, BR_G, BR_G_ASYM, BR_R, BR_R_ASYM, BR_X, BR_X_ASYM, RATE_A
from pandapower.toolbox import reindex_elements
from pandapower.topology import unsupplied_buses

from ....core.grid import Array
from ....formats.findings import Findings
from ....formats.matpower_case import POLY_COST_COLUMNS
from ....formats.source import as_file_error
from ....studies.study import Study
from ..native import options
from ..native.converters import powermodels_of
from ..native.schema import Net
from ..native.solver import quiet_pandapower
from . import bus_branch


def to_dictionary(net: Net) -> tuple[dict[str, Any], list[str]]:
    """Return the dictionary and notes on what it leaves out, or raise naming what it cannot carry."""
    findings = Findings("PowerModels")
    with as_file_error("pandapower cannot convert this net for PowerModels"), quiet_pandapower():
        net = bus_branch.prepared_copy(net, findings)
        _drop_idle_elements(net, findings)
        _check(net, findings)
        findings.raise_faults()
        # The converter puts most values on a base of 1 MVA, but shunts and conductances only if that is the net's.
        net.sn_mva = 1.0
        # It also takes the indices of ext_grid for positions.
        reindex_elements(net, "ext_grid", list(range(len(net.ext_grid))))
        model, branch, origins, live = powermodels_of(net, options.of_study(net, Study.AC)["trafo_model"])
    _complete_branches(model, branch, origins, live, findings)
    findings.raise_faults()
    return model, findings.notes


def _drop_idle_elements(net: Net, findings: Findings) -> None:
    """Drop what the converter would book wrongly: an idle load as generation, an idle cost on the last generator."""
    dead = net.bus.index.isin(unsupplied_buses(net)) | ~net.bus.in_service
    remark = "out of service or without supply, so not in the dictionary"
    findings.note("bus", net.bus.index[dead], remark)
    for name in ("ext_grid", "gen", *bus_branch.FIXED_TABLES):
        live = bus_branch.running(net, name) & ~net[name].bus.isin(net.bus.index[dead])
        findings.note(name, net[name].index[~live], remark)
        net[name] = net[name][live].copy()
        dispatched = net[name].controllable if name in bus_branch.FLEXIBLE_TABLES else slice(None)
        for costs in ("poly_cost", "pwl_cost"):
            net[costs] = net[costs][(net[costs].et != name) | net[costs].element.isin(net[name].index[dispatched])]
    findings.note("dcline", net.dcline.index[~net.dcline.in_service], remark)
    net.dcline = net.dcline[net.dcline.in_service]


def _check(net: Net, findings: Findings) -> None:
    reason = "the converter would write two unrelated generators. Replace the link by fixed injections"
    findings.fault("dcline", net.dcline.index, reason)
    for name in ("asymmetric_load", "asymmetric_sgen"):
        findings.fault(name, net[name].index, "the converter leaves these out. Replace them by balanced devices")
    poly, pwl = net.poly_cost, net.pwl_cost
    reason = "it has no costs of reactive power. Remove them"
    findings.fault("poly_cost", poly.index[(poly[POLY_COST_COLUMNS[3:]].fillna(0) != 0).any(axis=1)], reason)
    findings.fault("pwl_cost", pwl.index[pwl.power_type == "q"], reason)
    if len(pwl):
        reason = "beside piecewise costs the converter keeps only linear terms. Use one kind of cost"
        findings.fault("poly_cost", poly.index[(poly.cp2_eur_per_mw2 != 0) | (poly.cp0_eur != 0)], reason)
    elif poly.empty:
        findings.notes.append("the net has no costs, so every generator costs 1 per MW, as in pandapower's OPF.")


def _complete_branches(
    model: dict[str, Any], branch: Array, origins: pd.DataFrame, live: Array, findings: Findings
) -> None:
    """Give each end its own shunt, and take the rating off branches that have none."""
    for table, rows in bus_branch.by_table(origins, ~live):
        findings.note(table, rows, "out of service or without supply, so not in the dictionary")
    uneven = np.hypot(branch[:, BR_R_ASYM], branch[:, BR_X_ASYM])
    uneven = uneven > bus_branch.ROUNDING * np.hypot(branch[:, BR_R], branch[:, BR_X])
    for table, rows in bus_branch.by_table(origins[live], uneven):
        findings.fault(table, rows, "the two directions differ. Keep the phase shifter that causes this in the net")
    limits, tables = bus_branch.limits_mva(branch[:, RATE_A]), origins.table[live]
    for entry, row, limit, table in zip(model["branch"].values(), branch, limits, tables, strict=True):
        entry["g_to"] = (row[BR_G] + row[BR_G_ASYM]) / 2
        entry["b_to"] = (row[BR_B] + row[BR_B_ASYM]) / 2
        entry["transformer"] = table in ("trafo", "trafo3w")
        for rating in ("rate_b", "rate_c") if limit else ("rate_a", "rate_b", "rate_c"):
            del entry[rating]  # To PowerModels a missing rating is no limit, and zero is a limit.
