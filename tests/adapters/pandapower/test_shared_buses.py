"""What pandapower's rows do to each other on one bus or one node, and what a reduction does about it."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved, voltage_error
from nets import add_line, add_trafo, add_trafo3w, feeder, frame, graph_net, market, shares
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_reduce as ppr
from pp_reduce.adapters.pandapower.analysis.opf_case import OpfCase
from pp_reduce.core.opf.checks import Limits
from pp_reduce.studies.study import Study


def beside_a_zip_load():
    """At 1.1 pu, bus 1 draws 1.21 times its stated power. With the load of bus 2, the mean share gives 1.105."""
    net = feeder(3, loads=[])
    net.sn_mva, net.ext_grid["vm_pu"], net.line["length_km"] = 7.0, 1.1, 1e-3
    pp.create_load(net, 1, 3.0, 1.0, **shares(z=100)), pp.create_load(net, 2, 0.5, 0.1)
    return net


@pytest.mark.parametrize(
    ("source", "options", "corrected"),
    [
        (None, {}, [1, 1]),
        ("gen", {}, [1, 0]),
        ("idle gen", {}, [1, 1]),
        ("gen", {"enforce_q_lims": True}, [1, 1]),
        ("slack", {}, [0, 0]),
        ("slack", {"enforce_q_lims": True}, [0, 0]),
    ],
)
def test_only_the_power_that_no_source_balances_is_corrected(source, options, corrected):
    net = beside_a_zip_load()
    net.user_pf_options = options
    if source:
        settings = {"slack": source == "slack", "in_service": source != "idle gen"}
        pp.create_gen(net, 1, 0.0, 1.1, min_q_mvar=-1e3, max_q_mvar=1e3, **settings)
    reduced, corrected = ppr.InversionReduction(aggregate=False).apply(net, [1]).net, np.array(corrected)
    np.testing.assert_allclose(reduced.ward[["ps_mw", "qs_mvar"]].sum(), corrected * [3, 1] * 0.105 / 1.105, atol=1e-4)
    np.testing.assert_allclose(reduced.load[["p_mw", "q_mvar"]].loc[1], [0.5, 0.1] / 1.105**corrected, atol=1e-4)


@pytest.mark.parametrize("aggregate", [False, True])
def test_an_edit_of_a_moved_load_is_traced_through_the_zip_shares_of_both_buses(aggregate):
    net = beside_a_zip_load()
    net.load.loc[1, list(shares())] = list(shares(0, 100, 50, 0).values())
    result = ppr.InversionReduction(aggregate=aggregate).apply(net, [1])
    result.net.load.loc[result.net.load.index[-1], ["p_mw", "q_mvar"]] *= [2.0, -3.0]
    np.testing.assert_allclose(result.expand().load[["p_mw", "q_mvar"]], [[3, 1], [1, -0.3]], atol=1e-4)


def fused_market():
    """A switch joins the buses 1 and 2, a trafo3w hangs on bus 3, and bus 6 has no supply."""
    net = market(graph_net([(0, 1), (2, 3)]), [9.0, 9.0], 3)
    add_trafo3w(net, 3, *pp.create_buses(net, 2, [15.0, 10.0])), pp.create_bus(net, 20.0)
    pp.create_switch(net, 1, 2, "b"), pp.create_load(net, 5, 0.5, controllable=False)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    return net


@pytest.mark.parametrize(("bus", "is_refused"), [(1, True), (2, True), (3, True), (4, False), (6, False)])
def test_a_profile_of_a_voltage_limit_needs_a_bus_that_has_it_alone(bus, is_refused):
    net, profiles = fused_market(), {("bus", "max_vm_pu"): pd.DataFrame({bus: [1.03]})}
    assert len(OpfCase(net, Study.DC_OPF, profiles).steps) == 1
    if is_refused:
        with pytest.raises(ppr.InputError, match="shares this limit"):
            OpfCase(net, Study.AC_OPF, profiles)
    else:
        case = OpfCase(net, Study.AC_OPF, profiles)
        highest = case.by_bus(case.at(0).voltage_limits[:, 1])
        np.testing.assert_allclose(highest, [1, 1.1, 1.1, 1.1, 1.03 if bus == 4 else 1.1, 1.1, np.nan])


@pytest.mark.parametrize(("column", "value"), [("min_vm_pu", 0.95), ("max_vm_pu", 1.05)])
def test_the_tighter_limit_of_a_fused_bus_either_counts_or_is_named(column, value, recwarn):
    counted = []
    for bus in (1, 2):
        net = fused_market()
        net.bus.loc[bus, column] = value
        case = OpfCase(net, Study.AC_OPF)
        node = case.network.bus_node[1]
        counted.append(value in case.at(0).voltage_limits[node])
        assert sum(f"bus [{bus}]: of buses that" in str(one.message) for one in recwarn) == (not counted[-1])
        assert case.name_of_node(node, value) == ("bus", bus)
    assert sorted(counted) == [False, True]


def test_a_node_inside_an_element_goes_under_its_name():
    net = fused_market()
    pp.create_switch(net, 3, add_line(net, 3, 0), "l", closed=False)
    pp.create_switch(net, 3, add_line(net, 0, 3), "l", closed=False)
    case = OpfCase(net, Study.AC_OPF)
    inner = np.setdiff1d(np.arange(case.network.node_count), case.network.bus_node)
    assert sorted(map(case.name_of_node, inner)) == [("line", 2), ("line", 3), ("trafo3w", 0)]
    names = case.names(Limits(np.array([1]), np.r_[inner, case.network.bus_node[1]]))
    assert names == {("bus", 1), ("bus", 2), ("line", 1), ("line", 2), ("line", 3), ("trafo3w", 0)}


def test_each_island_gives_its_factors_against_its_first_slack():
    net = graph_net([(0, 1), (1, 2), (3, 4), (4, 5)])
    net.ext_grid["bus"] = 2
    pp.create_ext_grid(net, 3, in_service=False), pp.create_gen(net, 4, 0.0, slack=True), pp.create_ext_grid(net, 0)
    expected = [[1, 0, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 0, -1]]
    np.testing.assert_allclose(ppr.matrices.ptdf(net), expected, atol=1e-12)


def test_a_zone_holds_the_angle_of_its_first_slack_and_its_border_the_true_flow():
    net = feeder(4, loads=[2])
    net.ext_grid["va_degree"] = 0.1
    pp.create_ext_grid(net, 1, va_degree=0.05), pp.create_ext_grid(net, 3, va_degree=-0.1)
    reduced = ppr.ZonalReduction({0: 1.0, 1: 1.0, 2: 2.5, 3: 2.5}).apply(net, study="dc").net
    assert reduced.ext_grid.va_degree.tolist() == [0.1, 0.1, -0.1] and reduced.bus.name.tolist() == ["1", "2.5"]
    assert solved(reduced, "dc").res_trafo.p_hv_mw[0] == pytest.approx(solved(net, "dc").res_line.p_from_mw[1])


@pytest.mark.parametrize(("study", "expected"), [("dc", [1.0, 1.0]), ("dc_opf", [1.02, 1.02])])
def test_generators_that_meet_on_a_bus_get_one_voltage(study, expected):
    net = feeder(4, loads=[1])
    pp.create_gens(net, [2, 3], 0.1, [1.02, 1.03], min_p_mw=0.0, max_p_mw=1.0)
    result = ppr.InversionReduction(aggregate=False).apply(net, [1], study=study)
    assert result.net.gen.vm_pu.tolist() == expected
    assert sum(note.startswith(f"{1 + (study == 'dc')} moved generators took") for note in result.notes) == 1


def test_each_branch_has_its_fate():
    net = graph_net([(0, 1), (1, 2), (2, 3), (2, 4), (3, 5)], loads=[4])
    add_line(net, 1, 4, in_service=False), add_trafo(net, 5, pp.create_bus(net, 10.0))
    fates = ppr.InversionReduction().apply(net, [1, 3, 6], keep_branches={"line": [0]}).branch_map
    fates = fates.set_index(["table", "index"]).astype(object).fillna(-1).values.tolist()
    assert fates == [
        ["kept", "line", 0], ["merged", "line", 6], ["merged", "line", 6], ["absorbed", -1, -1],
        ["merged", "trafo", 1], ["dropped", -1, -1], ["merged", "trafo", 1],
    ]  # fmt: skip


@pytest.mark.parametrize("difference", [1e-6, 0.5])
@pytest.mark.parametrize("shift", [0, 150])
def test_an_impedance_that_differs_by_direction_stays_so(difference, shift):
    net = feeder(2, loads=[])
    middle, end = pp.create_buses(net, 2, 20.0)
    pp.create_impedance(net, 1, middle, 0.01, 0.03, 7.0, 0.01, 0.03 * (1 + difference))
    add_trafo(net, middle, end, shift), pp.create_load(net, end, 2.0, 0.5)
    reduced = ppr.InversionReduction().apply(net, [1, end]).net
    full, found = solved(net), solved(reduced)
    assert len(reduced.trafo) == bool(shift) and len(reduced.impedance) == 1 and voltage_error(net, reduced) < 1e-9
    np.testing.assert_allclose(found.res_ext_grid, full.res_ext_grid, atol=1e-8)


def test_the_outside_takes_its_share_of_a_distributed_slack_through_a_stiff_tie():
    net = feeder(3, loads=[])
    net.sn_mva, net.user_pf_options, net.line["r_ohm_per_km"] = 7.0, {"distributed_slack": True}, 0.0
    pp.create_load(net, 1, 6.0), pp.create_gen(net, 2, 2.0, 1.0, slack_weight=3.0)
    result = ppr.WardReduction().apply(net, [1])
    reduced, (tie,) = solved(result.net), result.net.impedance.itertuples()
    assert reduced.gen.slack_weight.tolist() == pytest.approx([0.75 * (1 + net.ext_grid.slack_weight[0] * 3)])
    np.testing.assert_allclose(reduced.res_gen[["p_mw", "q_mvar"]], 0, atol=1e-6)
    assert (tie.rft_pu, tie.rtf_pu, tie.xtf_pu) == (0, 0, tie.xft_pu)
    assert tie.xft_pu / tie.sn_mva * 6.0 == pytest.approx(0.5)  # the largest power turns it by half a radian
    reduced.load["p_mw"] += 0.4
    assert solved(reduced).res_gen.p_mw.tolist() == pytest.approx([0.3])


def test_an_idle_slack_balances_no_load_beside_moved_power():
    net = feeder(3, loads=[2])
    net.line["length_km"] = 20.0
    pp.create_load(net, 1, 0.5, 0.2, **shares(z=100)), pp.create_ext_grid(net, 1, in_service=False)
    assert voltage_error(net, ppr.InversionReduction().apply(net, [1]).net) < 1e-7


@pytest.mark.parametrize("reduction", [ppr.WardReduction(), ppr.ReiReduction()])
def test_scaled_generators_on_both_sides_share_a_distributed_slack(reduction):
    net = feeder(5)
    net.user_pf_options, net.ext_grid["slack_weight"] = {"distributed_slack": True}, 0.0
    pp.create_gens(net, [1, 3, 4], 0.4, scaling=[0.5, 2.0, 0.8], slack_weight=[1.0, 3.0, 0.0])
    expanded = reduction.apply(net, [1, 2]).expand()
    np.testing.assert_allclose(expanded.res_gen.p_mw, solved(net).res_gen.p_mw, atol=1e-5)


@pytest.mark.parametrize(
    ("source", "corrected"), [("gen", [1, 0]), ("slack", [0, 0]), ("link", [1, 0]), ("idle", [1, 1])]
)
def test_the_same_for_shares_of_constant_current_and_for_the_end_of_a_link(source, corrected):
    net = beside_a_zip_load()
    net.load.loc[0, list(shares())] = list(shares(i=100).values())
    if source in ("gen", "slack"):
        pp.create_gen(net, 1, 0.0, 1.1, slack=source == "slack")
    else:
        pp.create_dcline(net, 0, 1, 0.0, 0.0, 0.0, 1.1, 1.1, in_service=source == "link")
    ward = ppr.InversionReduction(aggregate=False).apply(net, [1]).net.ward
    np.testing.assert_allclose(
        ward[["ps_mw", "qs_mvar"]].sum(), np.multiply(corrected, [3, 1]) * 0.05 / 1.05, atol=1e-4
    )


def test_a_profile_of_a_staying_load_also_drives_the_ward_that_corrects_its_zip_shares():
    net = beside_a_zip_load()
    ConstControl(net, "load", "p_mw", [0], [0], DFData(frame(0, 1.0)))
    run = ppr.InversionReduction().apply(net, [1]).run_timeseries(solver="batch")
    assert run.slack_p_mw.iloc[0, 0] == pytest.approx(1.21 + 0.5, abs=1e-4)
