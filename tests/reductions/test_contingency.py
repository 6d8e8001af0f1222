"""The bound of ContingencyReduction, by runpp of both nets under each outage."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved, voltages
from nets import bundled, graph_net

import pp_reduce as ppr


def errors_without(net, reduced, area, table, index):
    """Of the area's voltages, and of the power into the lines inside it."""
    nets = copy.deepcopy((net, reduced))
    for one in nets:
        one[table].loc[index, "in_service"] = False
    full, small = map(solved, nets)
    lines = net.line.index[net.line.from_bus.isin(area) & net.line.to_bus.isin(area)]
    flows = (small.res_line - full.res_line).loc[lines]
    return (voltages(small) - voltages(full))[area].abs().max(), np.hypot(flows.p_from_mw, flows.q_from_mvar).max()


@pytest.mark.slow
@pytest.mark.parametrize("q_limits", [False, True])
def test_the_bound_holds_under_each_outage_and_the_table_is_true(q_limits, tmp_path):
    net = bundled("case39")
    pp.set_user_pf_options(net, enforce_q_lims=q_limits)
    area = ppr.buses_within(net, [5], 2)
    result = ppr.ContingencyReduction(0.002).apply(net, area)
    assert len(area) < len(result.net.bus) < 35
    ppr.write(result, tmp_path / "area.ppr")
    pd.testing.assert_frame_equal(ppr.read(tmp_path / "area.ppr").outages, result.outages)
    table = result.outages.iloc[1:]
    inside = net.line.index[net.line.from_bus.isin(area) & net.line.to_bus.isin(area)]
    assert table["index"][table.table == "line"].tolist() == inside.tolist()
    assert set(table.left_out) == {"", "splits the net"} and "splits the net" in " ".join(result.notes)
    for row in table[table.left_out == ""].itertuples():
        voltage, flow = errors_without(net, result.net, area, row.table, row[2])
        assert voltage <= 0.002 and row.voltage_error_pu == pytest.approx(voltage, abs=1e-7)
        assert row.flow_error_mva >= flow - 1e-5


def test_named_outages_keep_their_buses_and_later_steps_keep_the_bound():
    net, area, outages = bundled("case30"), [0, 1, 2, 3], {"gen": [3], "line": [1, 30]}
    steps = [ppr.RadialReduction(), ppr.ContingencyReduction(1e-3, outages), ppr.WardReduction()]
    with pytest.raises(ppr.InputError, match="removed by an earlier step"):
        ppr.Chain([ppr.WardReduction(), steps[1]]).apply(net, area)
    result = ppr.Chain(steps, until_stable=True).apply(net, area)
    assert "gen 3 is in outages" in result.protected[net.gen.bus[3]] and len(result.net.bus) < 25
    assert max(errors_without(net, result.net, area, t, i)[0] for t, rows in outages.items() for i in rows) <= 1e-3
    assert result.with_injections(net).outages is None


def test_an_outage_without_a_solution_is_listed():
    net = graph_net([(0, 1), (0, 1), (1, 2)], loads=[2])
    net.line.loc[1, "length_km"], net.load["p_mw"] = 900.0, 10.0
    table = ppr.ContingencyReduction(0.01).apply(net, [0, 1]).outages
    assert table.left_out.tolist() == ["", "leaves the full net without a solution", ""]


@pytest.mark.parametrize(
    ("outages", "message"),
    [
        ({"line": [99]}, r"line \[99\]: not in the net"),
        ({"bus": [1]}, "not a table of"),
        ([1], "must map"),
        ({}, "no outage"),
    ],
)
def test_bad_outages_are_refused(outages, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.ContingencyReduction(0.01, outages).apply(bundled("case9"), [0, 3])
