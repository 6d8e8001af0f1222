"""Inputs that few nets have: each gives the answer that is known by hand, or says why it cannot."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import unbalanced_nets
from fault_nets import with_fault_data
from judge import at_step, fault_error, solved
from markets import add_line as add_tie
from markets import priced_pocket
from nets import add_line, add_trafo, feeder, frame, graph_net, market
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelConstQ
from pandapower.timeseries import DFData

import pp_reduce as ppr
from pp_reduce.adapters.pandapower.analysis.opf_case import OpfCase
from pp_reduce.adapters.pandapower.analysis.solution import solution
from pp_reduce.adapters.pandapower.analysis.violations import violations, with_dispatch
from pp_reduce.adapters.pandapower.short_circuit import write as fault_writing
from pp_reduce.studies.study import Study


def pocket():
    """Bus 1 draws 50 MW. It imports 20 at a price of 30, and makes the rest at 80. Bus 2 is idle."""
    net = priced_pocket()
    add_tie(net, 1, pp.create_bus(net, 380.0, min_vm_pu=0.9, max_vm_pu=1.1), 1.0, np.nan)
    return net


def test_a_rating_of_zero_in_a_profile_is_no_limit_and_one_of_one_percent_is(recwarn):
    assert ppr.run_opf(pocket(), profiles={("line", "max_loading_percent"): frame(0, 1.0)}).cost[0] == pytest.approx(
        3990
    )
    assert not any("means no limit" in str(one.message) for one in recwarn)
    with pytest.warns(RuntimeWarning, match=r"line \[0\].*means no limit"):
        run = ppr.run_opf(pocket(), profiles={("line", "max_loading_percent"): frame(0, 0.0, 50.0)})
    assert run.cost.tolist() == pytest.approx([1500, 3500])


@pytest.mark.parametrize("column", ["p_mw", "loss_percent", "loss_mw"])
def test_a_link_needs_its_power_and_its_losses(column):
    net = pocket()
    pp.create_dcline(net, 0, 2, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=5.0)
    net.dcline[column] = np.nan
    with pytest.raises(ppr.InputError, match=rf"dcline \[0\].*{column}"):
        ppr.run_opf(net)


def test_an_opf_names_the_asymmetric_loads_that_it_leaves_out():
    net = pocket()
    pp.create_asymmetric_load(net, 1, 1.0), pp.create_asymmetric_load(net, 1, 1.0, in_service=False)
    with pytest.warns(RuntimeWarning, match=r"asymmetric_load \[0\]: .*leaves these out"):
        assert ppr.run_opf(net).cost[0] == pytest.approx(3000)


@pytest.mark.parametrize(("controllable", "is_named"), [(None, True), (True, True), (False, False)])
def test_the_bounds_of_a_generator_count_unless_it_is_not_controllable(controllable, is_named):
    net = pocket()
    found = ppr.run_opf(net).net(0)
    net.gen = net.gen.drop(columns="controllable", errors="ignore").assign(max_p_mw=25.0, p_mw=20.0)
    if controllable is not None:
        net.gen["controllable"] = controllable
    assert violations(net, Study.DC_OPF, found).table.tolist() == ["gen"] * is_named


def test_a_missing_result_is_no_power():
    net = pocket()
    found = ppr.run_opf(net).net(0)
    found.res_gen[["p_mw", "q_mvar"]] = found.res_line[["p_from_mw", "q_from_mvar"]] = np.nan
    assert (OpfCase(net, Study.DC_OPF).dispatch_in(found) * net.sn_mva).tolist() == pytest.approx([20, 0])
    assert solution(found, dc=False).flow.tolist() == [0, 0]


@pytest.mark.parametrize("second", ["ext_grid", "gen", "other island", None])
def test_a_power_flow_does_not_dispatch_two_slacks_of_one_island(second, recwarn):
    net = pocket()
    if second == "gen":
        pp.create_gen(net, 2, 0.0, slack=True, min_p_mw=0.0, max_p_mw=1.0)
    elif second:
        bus = 2 if second == "ext_grid" else pp.create_bus(net, 380.0)
        pp.create_ext_grid(net, bus, min_p_mw=0.0, max_p_mw=1.0)
    result = ppr.ZonalReduction({bus: bus for bus in net.bus.index}).apply(net, study="dc_opf")
    result.expand(solved(result.net, "dc"))
    assert any("shares power among the slacks" in str(one.message) for one in recwarn) == (second in net)


def test_a_scenario_in_which_only_the_zonal_net_has_no_optimum():
    """From bus 1, a third of the power takes the weak line, so the full net carries 15 MW. The border carries less."""
    net = market(graph_net([(0, 1), (1, 2), (0, 2)]), [99.0, 99.0, 5.0], 1, cheap_max_mw=20.0)
    net.ext_grid["min_p_mw"], net.poly_cost["cp1_eur_per_mw"] = 0.0, [50.0, 10.0]
    pp.create_load(net, 2, 3.0, controllable=False)
    result = ppr.ZonalReduction({0: "a", 1: "a", 2: "b"}).apply(net, study="dc_opf")
    with pytest.warns(RuntimeWarning, match="no optimum in 1 of"):
        errors = result.dispatch_errors({("load", "p_mw"): frame(0, 3.0, 14.0)})
    np.testing.assert_allclose(errors[["cost_full", "cost_reduced"]], [[30, 30], [1 * 10 + 13 * 50, np.nan]])
    assert errors.iloc[1].drop("cost_full").isna().all()
    with pytest.warns(RuntimeWarning, match="no optimum in 1 of"):
        assert result.dispatch_errors({("load", "p_mw"): frame(0, 14.0)}).columns.equals(errors.columns)


def test_a_profile_of_an_inner_limit_alone_still_gives_each_step_its_error():
    net = pocket()
    net.gen.index, net.poly_cost.loc[1, "element"] = [5], 5
    result = ppr.ZonalReduction({0: "a", 1: "a", 2: "b"}).apply(net, study="dc_opf")
    errors = result.dispatch_errors({("line", "max_loading_percent"): frame(0, 100.0, 50.0)})
    expected = [[3000, 1500, 30], [3500, 1500, 40]]
    np.testing.assert_allclose(errors[["cost_full", "cost_reduced", "overload_mw"]], expected)


def test_a_zone_is_fitted_to_a_profile_of_switching_as_to_the_same_nets():
    net = graph_net([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 0)], loads=[1, 2, 3])
    day, zones = {("load", "in_service"): frame(1, True, False)}, {0: 0, 1: 1, 2: 1, 3: 2}
    first, second, plain = (
        ppr.ZonalReduction(zones, scenarios=one).apply(net, study="dc").net.trafo.vk_percent
        for one in (day, [at_step(net, day, step) for step in (0, 1)], None)
    )
    assert first.tolist() == pytest.approx(second.tolist()) and first.tolist() != pytest.approx(plain.tolist())


def test_a_zone_takes_no_bus_without_supply_and_none_that_an_unknown_table_names():
    net, zones = feeder(3), ppr.ZonalReduction({0: "a", 1: "a", 2: "b", 3: "b"})
    pp.create_bus(net, 20.0)
    with pytest.raises(ppr.InputError, match=r"bus \[3\].*without supply"):
        zones.apply(net, [3], study="dc")
    net["meter"] = pd.DataFrame({"bus": [1]})
    with pytest.raises(ppr.InputError, match=r"bus 1 cannot be merged.*meter\.bus"):
        zones.apply(net, study="dc")
    assert zones.apply(net, [1], study="dc").net["meter"].bus.tolist() == [1]


def test_generators_are_not_fixed_beside_piecewise_costs():
    net = pocket()
    net.poly_cost = net.poly_cost.drop(1)
    pp.create_pwl_cost(net, 0, "gen", [[0, 100, 80]])
    with pytest.raises(ppr.InputError, match=r"pwl_cost \[0\].*fix_generators"):
        ppr.CongestionReduction(fix_generators=True).apply(net, study="dc_opf")


def test_the_cost_of_a_dropped_idle_device_comes_back_after_an_edit_of_another():
    net = pocket()
    pp.create_poly_cost(net, pp.create_sgen(net, 2, 1.0, in_service=False), "sgen", 7.0)
    result = ppr.InversionReduction().apply(net, [0, 1], study="dc_opf")
    result.net.poly_cost.loc[0, "cp1_eur_per_mw"] = 40.0
    full = result.expand()
    assert full.poly_cost.cp1_eur_per_mw.tolist() == [40, 80, 7] and full.res_cost == pytest.approx(3200)


@pytest.mark.parametrize(("column", "value"), [("in_service", False), ("vn_kv", 21.0)])
def test_a_profile_cannot_change_a_bus_at_which_an_equivalent_ends(column, value):
    result = ppr.InversionReduction().apply(feeder(5), [1, 3, 4])
    with pytest.raises(ppr.InputError, match=r"bus \[3\].*part of an equivalent"):
        result.map_profiles({("bus", column): frame(3, value)})
    assert result.map_profiles({("bus", column): frame(4, value)})["bus", column][4].tolist() == [value]


def test_a_run_takes_one_bus_without_a_list():
    net, day = feeder(4), {("load", "p_mw"): frame(2, 0.2)}
    run = ppr.InversionReduction().apply(net, [1]).with_profiles(day).run_timeseries(solver="batch", buses=3)
    assert run.vm_pu.to_dict("list") == {3: [pytest.approx(solved(at_step(net, day, 0)).res_bus.vm_pu[3], abs=1e-5)]}


def test_an_inverter_has_one_controller_in_the_batch():
    net = feeder(3)
    pp.create_sgen(net, 1, 0.2, sn_mva=1.0)
    ConstControl(net, "load", "p_mw", [1], profile_name=[1], data_source=DFData(frame(1, 0.2, 0.4)))
    DERController(net, [0], q_model=QModelConstQ(0.1))
    result = ppr.InversionReduction().apply(net, [1])
    DERController(result.net, result.net.sgen.index, q_model=QModelConstQ(0.2))
    with pytest.raises(ppr.InputError, match="two DERControllers"):
        result.run_timeseries(solver="batch")


def test_outages_need_an_area_with_a_supply():
    net = feeder(3)
    add_line(net, *pp.create_buses(net, 2, 20.0))
    with pytest.raises(ppr.InputError, match="No bus of keep has a supply"):
        ppr.ContingencyReduction(0.01).apply(net, [3, 4])


def test_expand_takes_a_net_and_a_fault_study_no_voltages():
    net = with_fault_data(feeder(3), np.random.default_rng(0))
    with pytest.raises(ppr.InputError, match="not DataFrame"):
        ppr.InversionReduction().apply(net, [1]).expand(solved(net).res_bus)
    with pytest.raises(ppr.InputError, match="uses no power flow"):
        ppr.WardReduction(voltages=solved(net).res_bus).apply(net, [1], study="short_circuit")


def test_an_earthing_transformer_stays_with_the_bus_that_it_earths():
    net = feeder(4, loads=[])
    add_trafo(net, 2, low := pp.create_bus(net, 0.4))
    with_fault_data(net, np.random.default_rng(0)).trafo[["vector_group", "shift_degree"]] = "ZNyn", 0.0
    for keep, buses in (([2], [0, 2, low]), ([1], [0, 1])):
        reduced = ppr.WardReduction().apply(net, keep, study="short_circuit").net
        assert reduced.bus.index.tolist() == buses
        assert fault_error(net, reduced, fault="1ph") < 1e-6


def test_nominal_phase_voltages_turn_with_a_vector_group():
    net = unbalanced_nets.feeder(0, size=3, connections=("wye",))
    reduced = ppr.InversionReduction(voltages="nominal").apply(net, [3], study="three_phase").net
    assert unbalanced_nets.error(net, reduced) < 1e-5


def test_a_load_without_power_moves_in_phases_without_a_division_by_zero():
    net = unbalanced_nets.feeder(0, size=3, connections=("wye",))
    pp.create_load(net, 6, 0.0)
    with np.errstate(invalid="raise", divide="raise"):
        reduced = ppr.InversionReduction(aggregate=False).apply(net, [4], study="three_phase").net
    assert unbalanced_nets.error(net, reduced) < 1e-7


def with_tap_tables():
    """Trafo 0 feeds bus 2, and trafo 1 bus 3. Each takes its ratio from a table of its own."""
    net = feeder(2, loads=[])
    for number, bus in enumerate(pp.create_buses(net, 2, 10.0)):
        add_trafo(net, 1, bus, tap_dependency_table=True, id_characteristic_table=number)
        pp.create_load(net, bus, 0.1)
    values = {"step": 0, "voltage_ratio": 1.0, "angle_deg": 0.0, "vk_percent": 8.0, "vkr_percent": 0.6}
    unused = [f"vk{part}_{side}_percent" for part in ("", "r") for side in ("hv", "mv", "lv")]
    columns = {"id_characteristic": [0, 1], **values, **dict.fromkeys(unused, np.nan)}
    net["trafo_characteristic_table"] = pd.DataFrame(columns)
    return net


def test_an_edit_of_a_tap_table_is_carried_unless_its_transformer_is_gone():
    net = with_tap_tables()
    result = ppr.InversionReduction().apply(net, [1, 2])
    for one in (net, result.net):
        one.trafo_characteristic_table.loc[0, "voltage_ratio"] = 1.05
    np.testing.assert_allclose(result.expand().res_bus.vm_pu, solved(net).res_bus.vm_pu, atol=1e-6)
    result.net.trafo_characteristic_table.loc[1, "voltage_ratio"] = 1.05
    with pytest.raises(ppr.InputError, match=r"trafo \[1\].*trafo_characteristic_table"):
        result.expand()


def test_the_connection_of_a_moved_load_counts_only_in_phases():
    net = unbalanced_nets.feeder(0, size=3, connections=("wye",))
    balanced, phases = (
        ppr.InversionReduction(aggregate=False).apply(net, [3], study=one) for one in ("ac", "three_phase")
    )
    for result in (balanced, phases):
        result.net.load["type"] = result.net.asymmetric_load["type"] = "delta"
    assert len(balanced.expand().res_bus) == len(net.bus)
    with pytest.raises(ppr.InputError, match="only the power of a moved device"):
        phases.expand()


def test_a_motor_that_is_turned_down_to_nothing_keeps_its_power_factor():
    net = feeder(3, loads=[])
    pp.create_motor(net, 2, 0.4, 0.8)
    result = ppr.InversionReduction(aggregate=False).apply(net, [1])
    result.net.load[["p_mw", "q_mvar"]] = 0.0
    assert result.expand().motor[["scaling", "cos_phi"]].values.tolist() == [[0, 0.8]]


def test_an_edit_of_a_row_with_one_origin_gives_no_warning(recwarn):
    result = ppr.InversionReduction().apply(feeder(3, loads=[2]), [1])
    result.net.load[["p_mw", "q_mvar"]] *= 2
    np.testing.assert_allclose(result.expand().load[["p_mw", "q_mvar"]], [[1.0, 0.4]])
    assert not any("several devices" in str(one.message) for one in recwarn)


def test_a_scaled_motor_that_is_split_keeps_its_power():
    net = feeder(3, loads=[])
    pp.create_motor(net, 1, 0.4, 0.8, scaling=0.5)
    reduced = ppr.InversionReduction(aggregate=False).apply(net, [2], study="dc").net
    assert solved(reduced, "dc").res_load.p_mw.tolist() == pytest.approx([0.1, 0.1])


def test_merged_batteries_keep_their_charge_unless_they_have_no_capacity():
    net = feeder(3, loads=[])
    pp.create_storages(net, [2, 2], 0.1, 0.0, soc_percent=50.0)
    assert ppr.InversionReduction().apply(net, [1]).net.storage.soc_percent.tolist() == [0]
    net.storage["max_e_mwh"] = 0.01
    assert ppr.InversionReduction().apply(net, [1]).net.storage.soc_percent.tolist() == pytest.approx([50])


def test_a_measurement_that_a_controller_reads_stays():
    net = feeder(3)
    for _ in range(2):
        pp.create_measurement(net, "p", "bus", 0.5, 0.01, 1)
    ConstControl(net, "measurement", "value", [1])
    result = ppr.InversionReduction().apply(net, [1])
    assert result.net.measurement.index.tolist() == [1]
    assert result.dropped.query("table == 'measurement'")["index"].tolist() == [0]


def test_loadings_beside_an_open_switch():
    net = feeder(4)
    pp.create_switch(net, 2, 2, "l", closed=False)
    day = {("load", "p_mw"): frame(1, 0.5, 0.9)}
    run = ppr.InversionReduction().apply(net, [1, 2, 3]).with_profiles(day).run_timeseries(solver="batch")
    for step in (0, 1):
        expected = solved(at_step(net, day, step)).res_line.loading_percent
        np.testing.assert_allclose(run.loading_percent["line"].loc[step], expected, atol=1e-4)


def test_the_losses_of_a_batch_follow_its_taps():
    net = feeder(2, loads=[])
    add_trafo(net, 1, low := pp.create_bus(net, 10.0)), add_line(net, low, end := pp.create_bus(net, 10.0))
    pp.create_load(net, end, 1.0)
    DiscreteTapControl(net, 0, 1.02, 1.04)
    day = {("load", "p_mw"): frame(0, 1.0, 1.1, 1.2, 1.3, 1.2, 1.1)}
    run = ppr.InversionReduction().apply(net, [low]).with_profiles(day).run_timeseries(solver="batch", expand=True)
    for step, tap in run.tap_pos["trafo", 0].items():
        net.trafo["tap_pos"] = tap
        full = solved(at_step(net, day, step))
        assert tap and run.losses_mw[step] == pytest.approx(
            full.res_line.pl_mw.sum() + full.res_trafo.pl_mw[0], rel=1e-3
        )


def test_tie_lines_stay_and_count_under_a_bound_on_loadings():
    net = graph_net([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 1), (4, 5)], loads=[3, 5])
    reduced = ppr.ContingencyReduction(max_loading_error_percent=50.0).apply(net, [0, 1, 2]).net
    assert {3, 5} <= set(reduced.line.index) and reduced.bus.index.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("degrees", [0.0, 0.5])
def test_a_second_slack_generator_keeps_the_angle_of_the_opf(degrees):
    net = pocket()
    net.gen["slack"] = True
    found = ppr.run_opf(net).net(0)
    found.res_bus["va_degree"] = [0.0, degrees, degrees]
    assert with_dispatch(net, Study.DC_OPF, found).gen.slack.tolist() == [degrees == 0]


def with_loose_link(mvar):
    """A DC link leads from bus 1 to a bus without supply."""
    net = pocket()
    pp.create_dcline(net, 1, pp.create_bus(net, 380.0), 5.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=9.0)
    net.dcline[["min_q_from_mvar", "min_q_to_mvar"]] = -mvar
    net.dcline[["max_q_from_mvar", "max_q_to_mvar"]] = mvar
    return net


def test_a_link_to_a_bus_without_supply_carries_no_power():
    net = with_loose_link(3.0)
    pp.create_poly_cost(net, 0, "dcline", -500.0)
    assert ppr.run_opf(net).cost[0] == pytest.approx(3000)


def test_an_overloaded_spur_beside_a_corridor_is_not_lost_with_it():
    net = market(graph_net([(0, 1), (1, 2), (1, 3)]), [4.0, 4.0, 0.2], 2)
    pp.create_load(net, 3, 0.5, controllable=False)
    reduced = ppr.InversionReduction().apply(net, [2], study="dc_opf").net
    assert 2 in reduced.line.index


def test_a_loose_link_keeps_its_reactive_range_and_no_active_one():
    net = with_loose_link(7.0)
    step = OpfCase(net, Study.AC_OPF).at(0)
    np.testing.assert_allclose([step.lowest[:, -1], step.highest[:, -1]], [[0, -1], [0, 1]])


def test_an_inverter_may_hold_a_reactive_power_that_nothing_limits():
    net = feeder(3)
    pp.create_sgen(net, 1, 0.2, 0.1, sn_mva=1.0)
    DERController(net, [0], data_source=DFData(frame("p", 0.2, 0.3)), p_profile=["p"])
    run = ppr.InversionReduction().apply(net, [1, 2]).run_timeseries(solver="batch")
    net.sgen["p_mw"] = 0.3
    np.testing.assert_allclose(run.vm_pu.loc[1], solved(net).res_bus.vm_pu, atol=1e-6)


def test_the_check_of_fault_levels_reaches_beyond_the_boundary(monkeypatch):
    net, write = with_fault_data(feeder(4, loads=[]), np.random.default_rng(0), earth=False), fault_writing._check

    def with_a_slip(reduced, *others):
        reduced.line.loc[0, "length_km"] *= 2
        return write(reduced, *others)

    net.ext_grid["bus"] = 1
    monkeypatch.setattr(fault_writing, "_check", with_a_slip)
    with pytest.warns(RuntimeWarning, match="of its fault current"):
        ppr.WardReduction().apply(net, [0, 1, 2], study="short_circuit")


def test_a_removed_part_without_supply_has_no_loadings():
    net = feeder(5)
    result = ppr.InversionReduction().apply(net, [1, 2]).with_profiles({("load", "p_mw"): frame(0, 0.5, 0.9)})
    result.net.line.loc[1, "in_service"] = False
    loading = result.run_timeseries(solver="batch").loading_percent["line"]
    assert loading[[2, 3]].isna().all(axis=None) and loading[0].notna().all()
