"""The simulator as the judge of a reduction. Nothing here uses the package."""

import copy

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import OPFNotConverged
from pandapower.shortcircuit import calc_sc
from pandapower.topology import create_nxgraph

SOLVERS = {"ac": pp.runpp, "dc": pp.rundcpp, "ac_opf": pp.runopp, "dc_opf": pp.rundcopp, "three_phase": pp.runpp_3ph}


def solved(net, study="ac"):
    net = copy.deepcopy(net)
    SOLVERS[study](net)
    return net


def through_json(net):
    return pp.from_json_string(pp.to_json(net))


def voltages(net, study="ac"):
    """Complex voltages. Dead buses get 0, so that a bus that lost its supply shows as an error."""
    if study == "three_phase":
        results = net.res_bus_3ph
        phases = {p: results[f"vm_{p}_pu"] * np.exp(1j * np.deg2rad(results[f"va_{p}_degree"])) for p in "abc"}
        return pd.concat(phases).fillna(0)
    size = net.res_bus.vm_pu if study.startswith("ac") else 1
    return (size * np.exp(1j * np.deg2rad(net.res_bus.va_degree))).fillna(0)


def voltage_error(full, reduced, study="ac"):
    return (voltages(solved(reduced, study), study) - voltages(solved(full, study), study)).abs().max()


def scaled(net, factor):
    net = copy.deepcopy(net)
    net.load[["p_mw", "q_mvar"]] *= factor
    return net


def nearest_tenth(net):
    order = nx.single_source_shortest_path_length(create_nxgraph(net), net.ext_grid.bus.iloc[0])
    return list(order)[: max(len(net.bus) // 10, 1)]


def admittance_by_bus(net):
    """pandapower's dense Ybus of a solved net, and the row of each supplied bus."""
    matrix = net._ppc["internal"]["Ybus"].toarray()
    rows = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)
    return matrix, rows[rows < len(matrix)]


def dense_schur(matrix, keep):
    keep = np.asarray(keep)
    rest = np.setdiff1d(np.arange(len(matrix)), keep)
    inner = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, keep)])
    return matrix[np.ix_(keep, keep)] - matrix[np.ix_(keep, rest)] @ inner


def assert_same_table(first, second):
    """Up to round-off, which differs between processors. pandas would compare complex columns bit for bit."""
    columns = second.select_dtypes("complex").columns
    pd.testing.assert_frame_equal(first.drop(columns=columns), second.drop(columns=columns))
    np.testing.assert_allclose(first[columns], second[columns], rtol=1e-9, atol=1e-12)


def assert_same_tables(first, second):
    tables = [name for name, table in first.items() if isinstance(table, pd.DataFrame) and not name.startswith("_")]
    for name in tables:
        pd.testing.assert_frame_equal(first[name], second[name], obj=name, check_exact=True)


def assert_nothing_dangles(net):
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(("_", "res_")):
            for column in table.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]):
                assert table[column].isin(net.bus.index).all(), (name, column)
    targets = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
    for name, kind in [("switch", "et"), ("poly_cost", "et"), ("pwl_cost", "et"), ("measurement", "element_type")]:
        for target, element in zip(net[name][kind], net[name].element, strict=True):
            assert element in net[targets.get(target, target)].index, (name, target, element)
    for controller in net.controller["object"]:
        if isinstance(getattr(controller, "element", None), str):
            assert np.isin(controller.element_index, net[controller.element].index).all(), controller
    for group in net.group.itertuples():
        table = net[group.element_type]
        known = table.index if pd.isna(group.reference_column) else table[group.reference_column]
        assert set(group.element_index) <= set(known)


def assert_same_results(expanded, full, study="ac", tolerance=1e-5):
    """Every result table has the same rows, is NaN in the same cells, and agrees in the others."""
    for name, table in full.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame) and len(table):
            assert expanded[name].index.equals(table.index), name
            for column in table:
                ours, theirs = expanded[name][column].astype(float), table[column].astype(float)
                compared = ~beside_dead_zip_load(full, name, column)
                assert ours.isna()[compared].equals(theirs.isna()[compared]), (name, column, ours, theirs)
                difference = (ours - theirs)[compared].fillna(0)
                if column.startswith("va_"):
                    difference = (difference + 180) % 360 - 180
                allowed = tolerance * (100 if column.endswith(("percent", "degree", "ohm")) else 1)
                assert not (difference.abs() > allowed).any(), (name, column, difference.abs().max())


def beside_dead_zip_load(full, name, column):
    """With ZIP loads, pandapower spreads the NaN of a dead load through its sums by bus. That is no result to copy."""
    spoilt = name == "res_bus" and column in ("p_mw", "q_mvar") and full.res_load[column].isna().any()
    return spoilt & full[name][column].isna().to_numpy()


def optimum_or_none(net, study):
    try:
        return solved(net, study)
    except OPFNotConverged:
        return None


def worst_excess(net, optimum):
    """How far a power flow of the full net at another net's dispatch exceeds a limit, as a share of that limit."""
    net = copy.deepcopy(net)
    for table in ("gen", "sgen"):
        rows = net[table].index[net[table].controllable] if len(net[table]) else []
        net[table].loc[rows, "p_mw"] = optimum[f"res_{table}"].p_mw[rows]
    net.sgen.loc[rows, "q_mvar"] = optimum.res_sgen.q_mvar[rows]
    for table in ("gen", "ext_grid"):
        net[table]["vm_pu"] = optimum.res_bus.vm_pu[optimum[table].bus[net[table].index]].to_numpy()
    pp.runpp(net)
    ratios = [net.res_bus.vm_pu / net.bus.max_vm_pu, net.bus.min_vm_pu / net.res_bus.vm_pu]
    ratios += [
        net[f"res_{name}"].loading_percent / net[name].get("max_loading_percent", np.nan) for name in ("line", "trafo")
    ]
    return np.nanmax(np.concatenate(ratios)) - 1


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        net[table].loc[frame.columns, column] = frame.loc[step]
    return net


def with_faults(net, study="short_circuit", **arguments):
    net = copy.deepcopy(net)
    net.switch = net.switch.drop(columns="in_ka", errors="ignore")  # calc_sc can fail over it
    calc_sc(net, case="min" if study.endswith("min") else "max", **arguments)
    return net


def fault_error(full, reduced, study="short_circuit", fault="3ph"):
    """The largest relative error of ikss at the surviving buses, and in surviving lines and trafos for those faults."""
    buses = full.bus.index.intersection(reduced.bus.index)
    first, second = (
        with_faults(net, study, fault=fault, bus=buses.to_numpy(), branch_results=True) for net in (full, reduced)
    )
    expected, found = first.res_bus_sc.ikss_ka.fillna(0), second.res_bus_sc.ikss_ka.fillna(0)
    floor = 1e-4 * expected.max() + 1e-6
    errors = [(found - expected).abs() / expected.clip(lower=floor)]
    for table, column in (("line", "ikss_ka"), ("trafo", "ikss_lv_ka")) if study == "short_circuit" else ():
        if len(rows := full[table].index.intersection(reduced[table].index)):
            expected, found = (net[f"res_{table}_sc"][column][rows].fillna(0) for net in (first, second))
            errors.append((found - expected).abs() / expected.clip(lower=floor))
    return pd.concat(errors).max()
