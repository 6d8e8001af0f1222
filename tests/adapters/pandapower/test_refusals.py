"""Edits, profiles and runs that cannot be followed. Each stands beside a close one that can."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import at_step, solved
from markets import add_line as add_tie
from markets import two_buses
from nets import IMPEDANCE_SHARE, add_line, add_trafo, feeder, frame, graph_net, market
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelConstQ
from pandapower.control.controller.DERController.PQVAreas import PQAreaSTATCOM
from pandapower.timeseries import DFData, OutputWriter

import pp_reduce as ppr

DAY = {("load", "p_mw"): pd.DataFrame({2: [0.2, 0.8, 0.5]})}


@pytest.fixture(scope="module")
def followed():
    return ppr.InversionReduction().apply(feeder(4), [1]).with_profiles(DAY)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"mode": "daily"}, "for OpenDSS"),
        ({"solver": "newton"}, "not known"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 4}, "at most the length"),
        ({"steps": "all"}, "a number or a list"),
        ({"steps": [2, 3]}, r"lacks the steps \[3\]"),
        ({"buses": [True]}, "not in the full net"),
    ],
)
def test_arguments_of_a_run(followed, arguments, words):
    with pytest.raises(ppr.InputError, match=words):
        followed.run_timeseries(**{"solver": "batch", **arguments})


def test_steps_are_counted_from_the_first_or_named(followed):
    for steps, labels in ((1, [0]), (3, [0, 1, 2]), ([2, 0], [2, 0])):
        assert followed.run_timeseries(steps, solver="batch").vm_pu.index.tolist() == labels
    with pytest.raises(ppr.InputError, match="follows no profiles"):
        ppr.InversionReduction().apply(feeder(4), [1]).run_timeseries()
    with pytest.raises(ppr.InputError, match='need study="ac"'):
        ppr.InversionReduction().apply(feeder(4), [1], study="dc").run_timeseries(1)


def test_logged_voltages_that_cannot_be_expanded(followed):
    def logged(size, steps=(0, 1, 2)):
        tables = [pd.DataFrame({0: own, 1: values}, steps) for own, values in ((1.0, size), (0.0, 0.0))]
        return dict(zip(("res_bus.vm_pu", "res_bus.va_degree"), tables, strict=True))

    with pytest.raises(ppr.InputError, match="must hold res_bus"):
        followed.expand_timeseries({"res_bus.vm_pu": logged(1.0)["res_bus.vm_pu"]})
    with pytest.raises(ppr.InputError, match=r"lack the logged steps \[5\]"):
        followed.expand_timeseries(logged(1.0, (0, 1, 5)))
    with pytest.raises(ppr.ConvergenceError, match="step 1") as caught:
        followed.expand_timeseries(logged([1.0, 0.01, 1.0]))
    assert len(caught.value.completed.vm_pu) == 1
    assert followed.expand_timeseries(logged([1.0, 0.0, 1.0])).vm_pu[3].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(("column", "value"), [("in_service", False), ("order", 5), ("level", 3)])
def test_a_changed_controller_of_moved_power(followed, column, value):
    result = copy.deepcopy(followed)
    result.net.controller[column] = value
    with pytest.raises(ppr.InputError, match="acts for moved devices"):
        result.run_timeseries(solver="batch", expand=True)


def with_inverters():
    net = feeder(4)
    pp.create_sgens(net, [1, 3], 0.5, sn_mva=1.0)
    return net


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda net: DERController(net, [0], q_model=QModelConstQ(0.1)), "under two DERControllers"),
        (lambda net: ConstControl(net, "sgen", "q_mvar", [0], [0], DFData(frame(0, 0.1, 0.2, 0.3))), "both a profile"),
    ],
)
def test_an_inverter_with_two_masters(add, words):
    net = with_inverters()
    DERController(net, [0], q_model=QModelConstQ(0.2))
    result = ppr.InversionReduction().apply(net, [1]).with_profiles(DAY)
    add(result.net)
    with pytest.raises(ppr.InputError, match=words):
        result.run_timeseries(solver="batch")


def test_the_controller_of_moved_inverters_takes_their_place_and_leaves_the_profiles_of_the_others():
    net = with_inverters()
    DERController(net, [1], q_model=QModelConstQ(0.2), level=2, order=7), OutputWriter(net)
    ConstControl(net, "sgen", "scaling", [0, 1], [0, 0], DFData(frame(0, 1.0, 0.5)))
    ConstControl(net, "sgen", "p_mw", [0], [0], DFData(frame(0, 0.1, 0.2)))
    result = ppr.InversionReduction().apply(net, [1])
    table = result.net.controller
    assert table.iloc[-1][["level", "order"]].tolist() == [2, 7] and "output_writer" not in result.net
    assert {one.variable: list(one.element_index) for one in table["object"][:-1]} == {"scaling": [0, 1], "p_mw": [0]}
    assert result.dropped.table.tolist() == ["output_writer"]
    assert table.recycle.tolist() == [{"trafo": True, "bus_pq": True, "gen": False}] * 3
    assert "runs 1 inverters and renews the moved power" in result.notes[-1]
    np.testing.assert_allclose(result.run_timeseries(solver="batch").inverter_q_mvar, [[0.2], [0.1]], atol=1e-6)


@pytest.mark.parametrize(("levels", "expected"), [([], 0), ([-1, 3], 3), ([0, 2], [0, 2])])
def test_the_renewal_acts_on_each_level_on_which_others_do(levels, expected):
    net = feeder(4)
    for level in levels:
        DiscreteTapControl(net, add_trafo(net, 1, pp.create_bus(net, 10.0)), 0.9, 1.1, level=level)
    table = ppr.InversionReduction(renew_power=True).apply(net, [1]).net.controller
    assert table.iloc[-1][["level", "order"]].tolist() == [expected, 0]


@pytest.mark.parametrize(("target", "words"), [(0.89, None), (0.7, r"\[0\].*far beyond its range")])
def test_a_tap_without_bounds_may_leave_its_range_a_little(target, words):
    net = feeder(4)
    add_trafo(net, 1, low := pp.create_bus(net, 10.0))
    ContinuousTapControl(net, 0, target, 1e-6, check_tap_bounds=False)
    DiscreteTapControl(net, add_trafo(net, 1, other := pp.create_bus(net, 10.0), tap=2), 0.9, 1.1)
    result = ppr.InversionReduction().apply(net, [1, low, other]).with_profiles(DAY)
    if words:
        with pytest.raises(ppr.InputError, match=words):
            result.run_timeseries(solver="batch")
    else:
        run = result.run_timeseries(solver="batch")
        np.testing.assert_allclose(run.vm_pu[low], target, atol=1e-5)
        assert (run.tap_pos["trafo", 0] > 9).all()


def test_added_rows_and_a_frequency_that_an_equivalent_cannot_follow():
    result = ppr.InversionReduction(losses="quadratic").apply(feeder(4), [2])
    edits = {
        "which the full net does not have": lambda net: pp.create_load(net, net.bus.index[-1], 0.1),
        "added at an equivalent": lambda net: pp.create_switch(net, 2, net.line.index[0], "l"),
        "f_hz was changed": lambda net: net.update(f_hz=60.0),
    }
    for words, edit in edits.items():
        edit(net := copy.deepcopy(result.net))
        with pytest.raises(ppr.InputError, match=words):
            result.expand(solved(net))
    with pytest.raises(ppr.InputError, match="not in both"):
        result.expand(solved(feeder(4)))


def test_the_switch_of_an_added_line_follows_it_to_its_new_index():
    result = ppr.InversionReduction().apply(feeder(4), [1])
    pp.create_switch(result.net, 1, add_line(result.net, 0, 1, index=2), "l", closed=False)
    with pytest.warns(RuntimeWarning, match="added line"):
        full = result.expand()
    assert full.switch.element.tolist() == [3] and full.res_line.p_from_mw.round(1).tolist() == [1.5, 1, 0.5, 0]


def test_parts_of_one_load_that_are_scaled_apart_are_said_to_be():
    result = ppr.InversionReduction(aggregate=False).apply(feeder(3, loads=[1]), [2])
    result.net.load["p_mw"] *= [1.0, 1.01]
    with pytest.warns(RuntimeWarning, match="scaled in proportion"):
        assert result.expand().load.p_mw[0] == pytest.approx(0.5025, rel=1e-3)


def small_market():
    net = market(feeder(4, loads=[3]), [5.0, 5.0, 5.0], 1, 0.3)
    net.sn_mva, net.load["controllable"], net.bus[["min_vm_pu", "max_vm_pu"]] = 7.0, False, (0.95, 1.05)
    return net


def test_a_fixed_sgen_that_is_edited_to_beyond_its_bounds():
    net = small_market()
    pp.create_sgen(net, 3, 0.1, min_p_mw=0.0, max_p_mw=0.2, controllable=False)
    net.line["max_loading_percent"] = np.nan
    result = ppr.InversionReduction().apply(net, [1], study="dc_opf")
    row = result.net.sgen.index[-1]
    result.net.sgen.loc[row, "p_mw"], result.net.sgen.loc[0, "max_p_mw"] = 0.15, 0.25
    assert result.expand().res_sgen.p_mw[1] == pytest.approx(0.15)
    result.net.sgen.loc[row, "p_mw"] = 0.25
    with pytest.raises(ppr.InputError, match="beyond its bounds"):
        result.expand()
    result.net.sgen.loc[row, "max_p_mw"] = 0.3
    with pytest.raises(ppr.InputError, match=rf"sgen \[{row}\]: max_p_mw was changed"):
        result.expand()


def test_profiles_of_a_ports_voltage_limits_are_tightened_for_the_spur_behind_it():
    net = small_market()
    result = ppr.InversionReduction().apply(net, [1], study="ac_opf")
    profiles = {("bus", "min_vm_pu"): frame(1, 0.9, 0.97), ("bus", "max_vm_pu"): frame(1, 1.1, 1.02)}
    mapped, drop = result.map_profiles(profiles), 2 * (0.5 * 0.2 + 0.2 * 0.3) / 400 / 0.95
    np.testing.assert_allclose(mapped["bus", "min_vm_pu"][1], [0.95 + drop, 0.97], atol=1e-5)
    np.testing.assert_allclose(mapped["bus", "max_vm_pu"][1], [1.05 + drop / 2 * 0.95 / 1.05, 1.02], atol=1e-5)


@pytest.mark.parametrize(("vm_pu", "holds"), [(1.04, True), (0.9505, False)])
def test_a_profile_of_a_held_voltage_must_keep_the_spur_within_its_limits(vm_pu, holds):
    net = small_market()
    net.sgen["bus"] = 0
    result, profiles = (
        ppr.InversionReduction().apply(net, [0], study="ac_opf"),
        {("ext_grid", "vm_pu"): frame(0, 1, vm_pu)},
    )
    if holds:
        assert list(result.map_profiles(profiles)) == [("ext_grid", "vm_pu")]
    else:
        with pytest.raises(ppr.InputError, match="at step 1"):
            result.map_profiles(profiles)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [(("sgen", "in_service"), 0.5, "other values"), (("load", "max_p_mw"), 1.0, "Only dispatched devices")],
)
def test_profiles_that_an_opf_cannot_follow(key, value, words):
    net = small_market()
    net.load["max_p_mw"] = 1.0
    with pytest.raises(ppr.InputError, match=words):
        ppr.run_opf(net, profiles={key: frame(0, value)})


def test_a_rating_of_zero_is_said_to_be_no_limit():
    with pytest.warns(RuntimeWarning, match="of 0 means no limit"):
        run = ppr.run_opf(small_market(), profiles={("line", "max_i_ka"): frame(2, 0.0, 1.0)})
    assert run.cost.tolist() == pytest.approx([13, 13])


def test_without_cost_rows_fixed_devices_keep_the_default_cost():
    net = small_market()
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_load(net, 2, 0.0, min_p_mw=0.2, max_p_mw=0.2, controllable=True)
    reduced = ppr.CongestionReduction(fix_generators=True).apply(net, [0], study="dc_opf").net
    assert ppr.run_opf(reduced).cost[0] == pytest.approx(ppr.run_opf(net).cost[0]) == pytest.approx(0.5)


def two_ties():
    """Bus 1 draws 50 MW over two ties of 20 and 60 MW, of which the first is the stronger."""
    net = two_buses(20.0, sn_mva=7.0)
    add_tie(net, 0, 1, 3.0, 60.0), pp.create_load(net, 1, 50.0)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=100.0), "gen", 80.0)
    return net


def test_a_zonal_net_follows_profiles_of_ratings_and_refuses_those_of_reactances():
    result = ppr.ZonalReduction({0: "a", 1: "b"}).apply(two_ties(), study="dc_opf")
    profiles = {("line", "max_loading_percent"): frame(1, 100.0, 5.0), ("gen", "vm_pu"): frame(0, 1.0, 1.1)}
    ((key, percent),) = result.map_profiles(profiles).items()
    assert key == ("trafo", "max_loading_percent") and result.net.trafo.sn_mva.tolist() == pytest.approx([20 / 0.75])
    np.testing.assert_allclose(percent, [[100], [100 * 12 / (20 / 0.75)]])
    with pytest.raises(ppr.InputError, match="zonal net does not hold"):
        result.map_profiles({("line", "length_km"): frame(0, 1.0, 2.0)})


def test_a_dispatch_from_a_power_flow_is_refused_if_that_was_in_ac():
    result = ppr.ZonalReduction({0: "a", 1: "b"}).apply(two_ties(), study="dc_opf")
    net = at_step(result.net, {("gen", "p_mw"): frame(0, 30.0)}, 0)
    assert result.expand(solved(net, "dc")).res_line.p_from_mw.tolist() == pytest.approx([15, 5])
    with pytest.raises(ppr.InputError, match="AC power flow"):
        result.expand(solved(net))


def test_an_edit_of_a_cell_that_a_profile_of_the_full_net_overwrites():
    net = feeder(4, loads=[3])
    ConstControl(net, "load", "scaling", [0], [0], DFData(frame(0, 1.0, 0.5)))
    result = ppr.InversionReduction().apply(net, [1])
    result.net.load["scaling"] = 2.0
    with pytest.raises(ppr.InputError, match="which a profile of the full net overwrites"):
        result.run_timeseries(expand=True)


def test_a_dispatch_that_overloads_lines_names_the_worst_first():
    net = feeder(8, loads=[])
    pp.create_load(net, 7, 1.0, controllable=False)
    market(net, [0.9, 0.5, 0.8, 0.25, 0.4, 0.2, 0.625], 7).poly_cost.loc[0, "cp1_eur_per_mw"] = 90.0
    result = ppr.ZonalReduction(dict.fromkeys(range(8), "a")).apply(net, study="dc_opf")
    with pytest.warns(RuntimeWarning, match=r"line 5 to 500 %, line 3 to 400 %, .* line 6 to 160 %, and 2 more\.$"):
        result.expand()
    errors = result.dispatch_errors()
    assert errors.overload_mw.tolist() == pytest.approx([7 - 3.675]) and errors.worst_branch.tolist() == ["line 5"]


def test_errors_are_not_measured_where_the_full_net_has_no_optimum():
    net = two_ties()
    net.gen["max_p_mw"] = 30.0
    result = ppr.ZonalReduction({0: "a", 1: "b"}).apply(net, study="dc_opf")
    profiles = {("load", "p_mw"): frame(0, 50.0, 500.0)}
    with pytest.raises(ppr.ConvergenceError, match="step 1"):
        result.dispatch_errors(profiles)


def test_an_infeasible_step_names_the_five_largest_places():
    net = market(graph_net([(0, bus) for bus in range(1, 7)]), [1.0] * 6, 0)
    pp.create_loads(net, range(1, 7), [2.0, 3.0, 4.0, 5.0, 6.0, 7.0], controllable=False)
    with pytest.raises(ppr.ConvergenceError, match=r"21 MW are missing \(6 at bus 6, .*, 2 at bus 2, \.\.\.\)"):
        ppr.run_opf(net)
    with pytest.raises(ppr.ConvergenceError, match=r"3 MW are missing \(2 at bus 2, 1 at bus 1\)"):
        ppr.run_opf(at_step(net, {("load", "in_service"): pd.DataFrame({row: [False] for row in range(2, 6)})}, 0))


@pytest.mark.parametrize("study", ["ac", "dc"])
def test_a_moved_motor_follows_each_power_of_its_row_unless_it_cannot_draw_it(study):
    net = feeder(3, loads=[])
    pp.create_motor(net, 2, 0.4, 0.8, scaling=0.5)
    result = ppr.InversionReduction().apply(net, [1], study=study)
    result.net.load[["p_mw", "scaling"]] *= [3.0, 0.5]
    motor = result.expand().res_motor.loc[0]
    assert motor.p_mw == pytest.approx(0.3, rel=1e-3)
    if study == "ac":
        assert motor.q_mvar == pytest.approx(0.075, rel=1e-3)
        result.net.load["q_mvar"] = -0.1
        with pytest.raises(ppr.InputError, match=r"motor \[0\].*cannot draw"):
            result.expand()


def test_an_edited_rating_reaches_the_full_net_unless_it_is_an_equivalents_limit():
    net = small_market()
    net.load["bus"], net.sgen[["bus", "max_p_mw"]] = 0, (3, 10)
    net.line.loc[0, "max_loading_percent"] = np.nan
    result = ppr.InversionReduction().apply(net, [1, 3], study="dc_opf")
    result.net.line.loc[0, "max_i_ka"] = 0.7
    assert result.expand().line.max_i_ka[0] == 0.7
    result.net.line.loc[result.net.line.index[-1], "max_i_ka"] = 0.7
    with pytest.raises(ppr.InputError, match="an equivalent was changed"):
        result.expand()


def meshed_spur():
    """A ring behind bus 1, whose limits of 1 MW cannot bind while its generator gives at most 0.3 MW."""
    net = market(graph_net([(0, 1), (1, 2), (2, 3), (3, 1)], loads=[3]), [9.0, 1.0, 1.0, 1.0], 2, 0.3)
    net.sn_mva, net.load["controllable"] = 7.0, False
    return net


@pytest.mark.parametrize(
    ("key", "harmless", "harmful"),
    [
        (("sgen", "max_p_mw"), 1.7, 1.8),
        (("sgen", "min_p_mw"), -1.2, -1.3),
        (("load", "p_mw"), 1.49, 1.51),
        (("load", "scaling"), -2.6, -2.8),
        (("line", "length_km"), 1.0, 1.1),
    ],
)
def test_a_profile_is_refused_at_the_first_step_at_which_a_removed_limit_can_bind(key, harmless, harmful):
    result = ppr.InversionReduction().apply(meshed_spur(), [1], study="dc_opf")
    assert len(result.net.bus) == 2 and result.map_profiles({key: frame(0, harmless, harmless)})
    with pytest.raises(ppr.InputError, match="at step 2 a limit here can bind"):
        result.map_profiles({key: frame(0, harmless, harmless, harmful, harmful)})


def test_in_ac_the_branch_that_a_profile_overloads_is_named():
    net = small_market()
    net.line["max_i_ka"] *= [1, 1, 0.2]
    result = ppr.InversionReduction().apply(net, [1], study="ac_opf")
    with pytest.raises(ppr.InputError, match=r"line \[2\]: at step 1"):
        result.map_profiles({("load", "p_mw"): frame(0, 0.6, 2.0, 2.0)})


def test_in_ac_of_two_branches_on_one_spur_the_more_loaded_one_is_named():
    net = small_market()
    pp.create_sgen(net, 2, 0.1, controllable=False), pp.create_load(net, 2, 1.5, controllable=False)
    net.line["max_i_ka"] *= [1, 0.5, 0.2]
    result = ppr.InversionReduction().apply(net, [1], study="ac_opf")
    with pytest.raises(ppr.InputError, match=r"line \[2\]: at step 1"):
        result.map_profiles({("load", "p_mw"): pd.DataFrame({0: [0.5, 1.4], 1: [1.5, 0.0]})})
    with pytest.raises(ppr.InputError, match=r"line \[1\]: at step 1"):
        result.map_profiles({("load", "p_mw"): frame(1, 1.5, 2.5)})


def test_the_cost_of_an_idle_unit_comes_back_and_that_of_an_equivalent_is_refused():
    net = small_market()
    pp.create_poly_cost(net, pp.create_gen(net, 3, 0.1, in_service=False), "gen", 7.0)
    result = ppr.InversionReduction().apply(net, [1], study="dc_opf")
    result.net.poly_cost.loc[1, "cp1_eur_per_mw"] = 60.0
    assert result.expand().poly_cost.cp1_eur_per_mw.tolist() == [10, 60, 7]
    pp.create_poly_cost(result.net, result.net.load.index[0], "load", 1.0)
    with pytest.raises(ppr.InputError, match="cost of an equivalent load"):
        result.expand()


def test_power_that_changes_beside_a_carried_limit_is_named():
    net = small_market()
    net.sgen["bus"], net.load["bus"] = 3, 1
    result = ppr.InversionReduction().apply(net, [3], study="dc_opf")
    result.net.load["scaling"] = 1.01
    with pytest.warns(
        RuntimeWarning, match=r"line 0 was carried over for other powers; .* line 2 [a-z ]*\. Reduce the e"
    ):
        result.expand()


def test_a_profile_of_in_service_is_a_scaling_of_a_fixed_load_that_has_moved():
    net = small_market()
    pp.create_load(net, 1, 0.2, controllable=False, scaling=0.5), pp.create_load(net, 2, 0.4, scaling=0.5)
    profiles = {("load", "in_service"): pd.DataFrame({0: [True, False], 1: [False, True], 2: [True, False]})}
    profiles["load", "scaling"] = frame(0, 2.0, 2.0)
    result = ppr.InversionReduction().apply(net, [1], study="dc_opf")
    costs = [ppr.run_opf(*pair).cost for pair in [(net,), (result.net,)]]
    steps = (
        ppr.run_opf(net, profiles=profiles).cost,
        ppr.run_opf(result.net, profiles=result.map_profiles(profiles)).cost,
    )
    np.testing.assert_allclose([*costs[0], *costs[1], *steps[0], *steps[1]], [28, 28, 48, -7, 48, -7])


def test_a_profile_of_set_points_and_limits_reaches_only_the_ports():
    """Bus 0 holds its voltage and is no port. Bus 1 is a port, whose generator may choose its voltage."""
    net = small_market()
    pp.create_gen(net, 1, 0.0, 1.0, min_p_mw=0.0, max_p_mw=0.1, controllable=True)
    result = ppr.InversionReduction().apply(net, [1], study="ac_opf")
    profiles = {(table, "vm_pu"): frame(0, 1.0, 0.9505) for table in ("ext_grid", "gen")}
    assert result.map_profiles(profiles).keys() == profiles.keys()
    limits = result.map_profiles({("bus", "max_vm_pu"): frame(0, 1.05, 0.9505)})["bus", "max_vm_pu"]
    assert limits.to_dict("list") == {0: [1.05, 0.9505]}


def test_a_profile_that_switches_the_source_of_a_limited_spur_is_refused():
    net = small_market()
    pp.create_gen(net, 2, 0.0, min_p_mw=0.0, max_p_mw=0.1)
    result = ppr.InversionReduction().apply(net, [1, 2], study="ac_opf")
    with pytest.raises(ppr.InputError, match=r"line \[2\]: at step 1"):
        result.map_profiles({("gen", "in_service"): frame(0, True, False)})


def test_a_limit_that_the_nets_own_profile_reaches_keeps_only_its_own_bus():
    net = market(graph_net([(0, 1), (1, 2), (1, 3), (1, 4)], loads=[2, 3, 4]), [9.0, 1.0, 1.0, 1.0], 1)
    ConstControl(net, "load", "p_mw", [1], [0], DFData(frame(0, 0.5, 2.0)))
    assert ppr.RadialReduction().apply(net, [1], study="dc_opf").net.bus.index.tolist() == [0, 1, 3]


def test_a_profile_of_the_bounds_of_an_idle_fixed_load_is_harmless():
    net = small_market()
    pp.create_load(net, 1, 1.0, max_p_mw=1.0, controllable=False, in_service=False)
    assert ppr.run_opf(net, profiles={("load", "max_p_mw"): frame(1, 2.0)}).cost[0] == pytest.approx(13)


def test_a_profile_of_quadratic_costs_must_not_be_negative():
    profiles = {("poly_cost", "cp2_eur_per_mw2"): pd.DataFrame({0: [0.5, 0.0, 0.0], 1: [0.0, 0.0, 0.0]})}
    assert ppr.run_opf(small_market(), profiles=profiles).cost.tolist() == pytest.approx([13.045, 13, 13])
    profiles["poly_cost", "cp2_eur_per_mw2"].loc[2, 1] = -0.5
    with pytest.raises(ppr.InputError, match=r"poly_cost \[1\]"):
        ppr.run_opf(small_market(), profiles=profiles)


def test_only_the_sgen_whose_profile_leaves_its_bounds_is_named():
    net = small_market()
    pp.create_sgens(net, [1, 2], 0.1, min_p_mw=0.0, max_p_mw=0.2, controllable=False)
    with pytest.warns(RuntimeWarning, match=r"sgen \[2\]: the fixed p_mw"):
        ppr.run_opf(net, profiles={("sgen", "p_mw"): pd.DataFrame({1: [0.1] * 3, 2: [0.3, 0.1, 0.1]})})


def test_a_scenario_without_an_optimum_is_to_be_corrected():
    with pytest.raises(ppr.ConvergenceError, match=r"Correct it, or leave it out\.$"):
        ppr.CongestionReduction({("load", "p_mw"): frame(0, 99.0)}).apply(small_market(), study="dc_opf")


def test_of_two_split_inverters_only_the_one_whose_parts_differ_is_named():
    net = feeder(3, loads=[])
    pp.create_sgens(net, [1, 1], 0.2, sn_mva=1.0)
    DERController(net, [0, 1], q_model=QModelConstQ(0.1))
    result = ppr.InversionReduction().apply(net, [2])
    rows = result.net.sgen.index[result.net.sgen.name == "from sgen 1"].tolist()
    result.net.sgen.loc[rows[0], "scaling"] = 0.5
    with pytest.raises(ppr.InputError, match="parts of one inverter differ") as caught:
        result.run_timeseries(1, solver="batch")
    assert sorted(caught.value.indices) == rows


def test_of_two_inverters_only_the_one_that_carries_a_limit_on_is_named():
    net = with_inverters()
    DERController(net, [0], q_model=QModelConstQ(0.1))
    DERController(net, [1], pqv_area=PQAreaSTATCOM(0.1, 0.2))
    with pytest.raises(ppr.InputError, match=r"sgen \[1\]: .* limits the reactive power"):
        ppr.InversionReduction().apply(net, [1, 3]).run_timeseries(2, solver="batch")


def test_only_the_bus_whose_mean_of_zip_shares_changed_is_named():
    net = feeder(5, loads=[2, 3])
    pp.create_load(net, 4, 0.1), pp.create_load(net, 1, 0.1)
    result = ppr.InversionReduction().apply(net, [1, 4])
    result.net.load.loc[2, IMPEDANCE_SHARE] = 50.0
    with pytest.raises(ppr.InputError, match=r"bus \[4\]: the mean"):
        result.expand()


def test_the_cost_of_an_added_plant_follows_it_to_its_new_index():
    net = small_market()
    pp.create_sgen(net, 3, 0.0, controllable=False), pp.create_gen(net, 1, 0.0, index=1, min_p_mw=0, max_p_mw=0.05)
    pp.create_poly_cost(net, 1, "gen", 20.0)
    result = ppr.WardReduction().apply(net, [1], study="dc_opf")
    pp.create_sgen(result.net, 1, 0.0, index=1, min_p_mw=0.0, max_p_mw=0.1, controllable=True)
    pp.create_poly_cost(result.net, 1, "sgen", 30.0)
    with pytest.warns(RuntimeWarning, match="added sgen"):
        costs = result.expand().poly_cost
    assert costs[["et", "element"]].values.tolist()[2:] == [["gen", 1], ["sgen", 2]]


def test_a_profile_of_in_service_leaves_the_scaling_of_other_loads_alone():
    net = small_market()
    pp.create_load(net, 1, 0.2, controllable=False)
    profiles = {("load", "in_service"): frame(1, True, False), ("load", "scaling"): frame(0, 2.0, 3.0)}
    assert ppr.run_opf(net, profiles=profiles).cost.tolist() == pytest.approx([3 + 0.9 * 50, 3 + 1.2 * 50])


def test_a_ward_without_supply_is_named_with_its_power():
    net = small_market()
    pp.create_ward(net, pp.create_bus(net, 20.0), 0.7, 0.0, 0.0, 0.0)
    with pytest.warns(RuntimeWarning, match=r"ward \[0\]: no slack supplies bus \[4\], so 0.7 MW"):
        ppr.run_opf(net)


def test_a_profile_of_power_changes_the_voltage_limits_of_its_own_port_alone():
    net = market(graph_net([(0, 1), (1, 2), (0, 3), (3, 4)], loads=[2, 4]), [5.0] * 4, 1, 0.3)
    net.load["controllable"], net.bus[["min_vm_pu", "max_vm_pu"]] = False, (0.95, 1.05)
    result = ppr.InversionReduction().apply(net, [1, 3], study="ac_opf")
    lowest = result.map_profiles({("load", "p_mw"): frame(1, 0.5, 1.5)})["bus", "min_vm_pu"]
    drops = (np.array([0.5, 1.5]) * 0.2 + 0.2 * 0.3) / 400 / 0.95
    assert lowest.to_dict("list") == {3: pytest.approx(0.95 + drops, abs=1e-6)}


@pytest.mark.parametrize("study", ["ac_opf", "dc_opf"])
def test_the_reactive_power_of_a_fixed_sgen_is_bounded_only_in_ac(study):
    net = small_market()
    pp.create_sgen(net, 3, 0.1, 0.0, min_q_mvar=-0.1, max_q_mvar=0.1, controllable=False)
    net.line["max_loading_percent"], net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan, (0.0, 2.0)
    result = ppr.InversionReduction().apply(net, [1], study=study)
    result.net.sgen.loc[result.net.sgen.index[-1], ["p_mw", "q_mvar"]] = 0.2, 0.3
    if study == "ac_opf":
        with pytest.raises(ppr.InputError, match="q_mvar was changed to beyond its bounds"):
            result.expand()
    else:
        assert result.expand().res_sgen.p_mw[1] == pytest.approx(0.2)


def test_a_price_may_turn_negative_and_in_ac_a_quadratic_cost_too():
    net = small_market()
    assert ppr.run_opf(net, profiles={("poly_cost", "cp1_eur_per_mw"): frame(0, -10.0)}).cost[0] == pytest.approx(7)
    profiles = {("poly_cost", "cp2_eur_per_mw2"): frame(0, 0.0, -1.0)}
    assert ppr.run_opf(net, study="ac_opf", profiles=profiles).cost.diff()[1] == pytest.approx(-0.09, abs=1e-5)


def test_a_border_whose_ties_all_lose_their_limit_has_none():
    result = ppr.ZonalReduction({0: "a", 1: "b"}).apply(two_ties(), study="dc_opf")
    with pytest.warns(RuntimeWarning, match="the reduced net lacks these"):
        mapped = result.map_profiles({("line", "max_loading_percent"): pd.DataFrame({0: [0.0], 1: [0.0]})})
    assert ppr.run_opf(result.net, profiles=mapped).cost[0] == pytest.approx(1500)


def test_the_bounds_of_a_fixed_sgen_that_stays_may_be_edited():
    net = small_market()
    pp.create_sgen(net, 1, 0.1, min_p_mw=0.0, max_p_mw=0.2, controllable=False)
    result = ppr.InversionReduction().apply(net, [1], study="dc_opf")
    result.net.sgen.loc[1, "max_p_mw"] = 0.4
    assert result.expand().sgen.max_p_mw[1] == 0.4


def test_a_net_without_any_cost_has_no_gap():
    net = small_market()
    net.poly_cost["cp1_eur_per_mw"] = 0.0
    assert ppr.InversionReduction().apply(net, [1], study="dc_opf").compare().cost_gap == 0


@pytest.mark.parametrize(("scaling", "harmless", "harmful"), [(0.1, 1.7, 1.8), (10.0, 0.17, 0.18)])
def test_a_held_generator_must_keep_a_removed_limit_with_and_without_its_scaling(scaling, harmless, harmful):
    """run_opf scales its power, and pandapower's OPF does not."""
    net = meshed_spur()
    net.sgen["max_p_mw"] = 0.0
    pp.create_gen(net, 2, 0.01, scaling=scaling, controllable=False)
    result = ppr.InversionReduction().apply(net, [1], study="dc_opf")
    with pytest.raises(ppr.InputError, match="at step 1 a limit here can bind"):
        result.map_profiles({("gen", "p_mw"): frame(0, harmless, harmful)})


@pytest.mark.parametrize("key", [("bus", "vn_kv"), ("gen", "max_vm_pu"), ("poly_cost", "element")])
def test_an_opf_follows_no_other_column_of_the_tables_of_its_limits_and_costs(key):
    net = small_market()
    pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=0.1, max_vm_pu=1.05)
    with pytest.raises(ppr.InputError, match=rf"{key[0]} \[0\].*profile of {key[1]}"):
        ppr.run_opf(net, study="ac_opf", profiles={key: frame(0, 1.0)})


def test_a_staying_load_keeps_its_profile_of_in_service():
    net, profiles = small_market(), {("load", "in_service"): frame(0, True, False)}
    assert list(ppr.InversionReduction().apply(net, [3], study="dc_opf").map_profiles(profiles)) == list(profiles)


@pytest.mark.parametrize("order", [-1, 5])
def test_given_profiles_override_the_nets_own_in_any_order(order):
    net = feeder(3, loads=[2])
    ConstControl(net, "load", "p_mw", [0], [0], DFData(frame(0, 0.1)), order=order)
    result = ppr.InversionReduction().apply(net, [2]).with_profiles({("load", "p_mw"): frame(0, 2.0)})
    assert result.run_timeseries(solver="batch").slack_p_mw.iloc[0, 0] == pytest.approx(2, abs=0.01)


def test_a_load_that_moves_whole_keeps_its_scaling_out_of_its_profile():
    net, profiles = feeder(3, loads=[2]), {("load", "p_mw"): frame(0, 1.0, 3.0)}
    net.load["scaling"] = 0.5
    mapped = ppr.InversionReduction(aggregate=False).apply(net, [1], study="dc").map_profiles(profiles)
    np.testing.assert_allclose(mapped["load", "p_mw"], [[1], [3]])


def test_a_profile_of_an_asymmetric_load_moves_no_power_in_an_opf():
    net = small_market()
    pp.create_asymmetric_load(net, 3, 0.1)
    result = ppr.WardReduction().apply(net, [1], study="dc_opf")
    mapped = result.map_profiles({("asymmetric_load", "p_a_mw"): frame(0, 0.1, 0.9), ("load", "p_mw"): frame(0, 1, 1)})
    np.testing.assert_allclose(mapped["ward", "ps_mw"], 1)


@pytest.mark.parametrize(("study", "aggregate"), [("dc", False), ("dc_opf", False), ("dc_opf", True)])
def test_only_a_dispatched_device_takes_a_profile_of_its_bounds_along(study, aggregate):
    net = feeder(3, loads=[2])
    net.load[["max_p_mw", "controllable"]] = 1.0, study == "dc"
    pp.create_gen(net, 2, 0.1, min_p_mw=0.0, max_p_mw=1.0)
    net.gen = net.gen.drop(columns="controllable")
    result = ppr.InversionReduction(aggregate=aggregate).apply(net, [1], study=study)
    with pytest.raises(ppr.InputError, match=r"load \[0\]: a profile of max_p_mw cannot be mapped"):
        result.map_profiles({("load", "max_p_mw"): frame(0, 2.0)})
    if study == "dc_opf":
        assert result.map_profiles({("gen", "max_p_mw"): frame(0, 2.0)})["gen", "max_p_mw"].values.tolist() == [[2]]


def test_profiles_of_costs_and_of_reactive_power_leave_the_proof_of_a_removed_limit_valid():
    result = ppr.InversionReduction().apply(meshed_spur(), [1], study="dc_opf")
    profiles = {("poly_cost", "cp1_eur_per_mw"): frame(0, 10.0, 60.0), ("sgen", "max_q_mvar"): frame(0, 1.0, 2.0)}
    assert ppr.run_opf(result.net, profiles=result.map_profiles(profiles)).cost.tolist() == pytest.approx([13, 25])


def test_an_edit_of_a_cell_that_a_mapped_profile_overwrites_has_no_effect(followed):
    result = copy.deepcopy(followed)
    result.net.load.loc[result.net.load.index[-1], "p_mw"] = 9.0
    found, expected = (one.run_timeseries(expand=True).vm_pu for one in (result, followed))
    np.testing.assert_allclose(found, expected, atol=1e-8)
