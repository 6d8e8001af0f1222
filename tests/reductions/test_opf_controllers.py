"""Controllers and fixed devices of a congestion reduction, with costs that are known by hand."""

import copy

import numpy as np
import pandapower as pp
import pytest
from markets import add_line, priced_pocket, two_buses, with_fixed_units
from nets import frame
from pandapower.control import ConstControl
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData

import pp_reduce as ppr

FIXING = ppr.CongestionReduction(fix_generators=True)
TABLES = pytest.mark.parametrize("table", ["gen", "sgen"])


def controlled(net, table, column, profile):
    ConstControl(net, table, column, list(profile), list(profile), DFData(profile))
    return net


def costs_by_step(net):
    net, costs = copy.deepcopy(net), []
    for step in (0, 1):
        for controller in net.controller.object:
            controller.time_step(net, step)
        costs.append(ppr.run_opf(net).cost[0])
    return costs


def with_second_slack(net):
    """It costs 40, and so runs only if the first one is off."""
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0.0, slack=True, min_p_mw=0.0, max_p_mw=99.0), "gen", 40.0)
    return net


@TABLES
@pytest.mark.parametrize(
    ("target", "column", "profile", "cost"),
    [
        (None, "max_p_mw", frame(0, 20.0, 30.0), 1907),
        (None, "max_p_mw", frame(0, 20.0, 20.0), 2107),
        (None, "in_service", frame(1, True, False), 1107),
        ("poly_cost", "cp1_eur_per_mw", frame(1, 10.0, 35.0), 2507),
        ("poly_cost", "cp1_eur_per_mw", frame(2, 200.0, 300.0), 2107),
        ("poly_cost", "cp0_eur", frame(0, 0.0, 100.0), 2207),
    ],
)
@pytest.mark.parametrize("is_added_later", [False, True])
def test_a_controller_does_to_the_reduced_net_what_it_does_to_the_full_one(
    table, target, column, profile, cost, is_added_later
):
    net, key = with_fixed_units(table), (target or table, column)
    if is_added_later:
        result = FIXING.apply(net, study="dc_opf", keep=[1]).with_profiles({key: profile})
    else:
        result = FIXING.apply(controlled(net, *key, profile), study="dc_opf")
    assert costs_by_step(result.net) == pytest.approx([2107, cost])


def test_a_profile_of_the_power_of_a_dispatched_unit_has_no_effect_on_the_reduced_net_either():
    with pytest.warns(RuntimeWarning, match="has no effect"):
        result = FIXING.apply(controlled(with_fixed_units("sgen"), "sgen", "p_mw", frame(0, 1.0, 2.0)), study="dc_opf")
    assert costs_by_step(result.net) == pytest.approx([2107, 2107])


def test_nothing_is_fixed_beside_a_controller_that_is_not_understood():
    class Own(Controller):
        pass

    net = with_fixed_units("gen")
    Own(net)
    assert FIXING.apply(net, study="dc_opf").net.gen.index.tolist() == [0, 1]


def test_a_limit_that_binds_only_under_a_controlled_price_is_kept_or_the_profile_refused():
    net, key, price = priced_pocket(90.0), ("poly_cost", "cp1_eur_per_mw"), frame(0, 90.0, 30.0)
    net.ext_grid["min_p_mw"] = 0.0
    with pytest.raises(ppr.InputError, match=r"line \[0\]: at step 1 the optimum depends on"):
        ppr.CongestionReduction().apply(net, study="dc_opf", keep=[1]).with_profiles({key: price})
    result = ppr.CongestionReduction().apply(controlled(net, *key, price), study="dc_opf")
    assert costs_by_step(result.net) == pytest.approx([50 * 80, 20 * 30 + 30 * 80])


def test_a_controller_that_the_opf_cannot_follow_warns_and_leaves_the_others_in_force():
    net = controlled(with_fixed_units("gen"), "line", "length_km", frame(0, 1.0, 2.0))
    controlled(net, "poly_cost", "cp1_eur_per_mw", frame(0, 30.0, 5.0))
    with pytest.warns(RuntimeWarning, match=r"line \[0\]: .* without the ConstControl of length_km"):
        result = FIXING.apply(net, study="dc_opf")
    assert costs_by_step(result.net) == pytest.approx([2107, 50 * 5 + 1007])


@pytest.mark.parametrize("in_service", [True, False])
def test_the_cost_of_fixed_units_does_not_go_to_a_unit_without_supply(in_service):
    net = with_fixed_units("sgen")
    pp.create_gen(net, pp.create_bus(net, 380.0, in_service=in_service), 0.0, min_p_mw=0.0, max_p_mw=5.0)
    net.poly_cost.loc[0, ["et", "element"]] = "gen", pp.create_gen(net, 0, 0.0, slack=True)
    net.ext_grid = net.ext_grid.iloc[:0]
    assert ppr.run_opf(FIXING.apply(net, study="dc_opf").net).cost[0] == pytest.approx(2107)


@pytest.mark.parametrize("is_stored", [False, True])
def test_the_cost_of_fixed_units_goes_to_a_unit_that_no_scenario_stops(is_stored, tmp_path):
    profiles = {("ext_grid", "in_service"): frame(0, True, False)}
    net = with_second_slack(with_fixed_units("sgen"))
    result = ppr.CongestionReduction(profiles, fix_generators=True).apply(net, study="dc_opf")
    if is_stored:
        ppr.write(result, tmp_path / "result.ppr")
        result = ppr.read(tmp_path / "result.ppr")
    assert not result.net.sgen.controllable.any()
    assert ppr.run_opf(result.net, profiles=result.map_profiles(profiles)).cost.tolist() == pytest.approx([2107, 2407])


def test_a_new_cost_row_does_not_take_the_profile_of_a_fixed_unit():
    net = with_fixed_units("sgen")
    net.sgen["min_p_mw"], net.sgen["max_p_mw"], net.poly_cost = [20.0, 0.0], [20.0, 0.0], net.poly_cost.drop(0)
    net.poly_cost.index = [0, 1]
    profiles = {("poly_cost", "cp2_eur_per_mw2"): frame(0, 0.0), ("load", "p_mw"): frame(0, 50.0)}
    profiles["poly_cost", "cp1_eur_per_mw"] = frame(0, 10.0)
    result = FIXING.apply(net, study="dc_opf")
    assert ppr.run_opf(result.net, profiles=result.map_profiles(profiles)).cost[0] == pytest.approx(1207)


def test_other_injections_with_piecewise_costs_are_refused_beside_fixed_units():
    other = with_fixed_units("gen")
    other.poly_cost = other.poly_cost.drop(0)
    pp.create_pwl_cost(other, 0, "ext_grid", [[0, 99, 30]])
    with pytest.raises(ppr.InputError, match=r"pwl_cost \[0\].*Leave out fix_generators"):
        FIXING.apply(with_fixed_units("gen"), study="dc_opf").with_injections(other)


def test_expand_refuses_a_fixed_gen_that_was_given_bounds_again():
    result = FIXING.apply(with_fixed_units("gen"), study="dc_opf", keep=[1])
    result.net.sgen["label"] = "mine"
    assert result.expand().res_cost == pytest.approx(2107)
    result.net.sgen.loc[0, ["min_p_mw", "max_p_mw"]] = 0.0, 20.0
    with pytest.raises(ppr.InputError, match=r"sgen \[0\]: changed, but the reduction had"):
        result.expand()


def test_default_costs_name_the_idle_units_that_lack_them():
    net = with_fixed_units("sgen")
    net.poly_cost, net.sgen["min_p_mw"], net.sgen["in_service"] = net.poly_cost.iloc[:0], 20.0, [True, False]
    with pytest.warns(RuntimeWarning, match=r"sgen \[1\]: the net has no costs"):
        assert ppr.run_opf(FIXING.apply(net, study="dc_opf").net).cost[0] == pytest.approx(50)


def test_bounds_may_be_objects():
    net = with_fixed_units("sgen")
    pp.create_sgen(net, 1, 8.5, controllable=False)
    net.sgen["p_mw"], net.sgen["max_p_mw"] = [25.5, 0.5, 8.5], net.sgen.max_p_mw.astype(object)
    assert np.isclose(ppr.run_opf(net).net().res_cost, 2107 - 8.5 * 30)
    assert net.sgen.max_p_mw.dtype == object


def wind_behind_a_weak_line(is_star):
    """Bus 0 draws 100 MW at a price of 30. The unit at bus 2 costs 10, has 20 MW, and can send 50 over bus 1."""
    net = two_buses(500.0)
    pp.create_load(net, 0, 100.0)
    for limit_mw in (50.0, 500.0)[: 1 + is_star]:
        add_line(net, 1, pp.create_bus(net, 380.0), 1.0, limit_mw)
    net.ext_grid["min_p_mw"] = 0.0
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0.0, min_p_mw=0.0, max_p_mw=20.0), "gen", 10.0)
    return net


@pytest.mark.parametrize("kind", [ConstControl, type("Subclass", (ConstControl,), {})])
@pytest.mark.parametrize(("most_mw", "cost"), [(100.0, 2000), (40.0, 2200)])
def test_a_limit_is_not_called_redundant_if_a_controlled_bound_reaches_it(kind, most_mw, cost):
    net = wind_behind_a_weak_line(is_star=True)
    kind(net, "gen", "max_p_mw", [0], [0], DFData(frame(0, 20.0, most_mw)))
    result = ppr.WardReduction().apply(net, keep=[0, 2, 3], study="dc_opf")
    assert costs_by_step(result.net) == pytest.approx([2600, cost])
    assert (1 in result.net.bus.index) == (most_mw > 50 or kind is not ConstControl)


def test_a_carried_limit_is_not_trusted_at_another_load_if_a_unit_is_switched_on():
    net = wind_behind_a_weak_line(is_star=False)
    net.gen["max_p_mw"], net.gen["in_service"] = 100.0, False
    pp.create_load(net, 1, 20.0)
    profiles = {("gen", "in_service"): frame(0, True, True), ("load", "p_mw"): frame(1, 20.0, 0.0)}
    with pytest.raises(ppr.InputError, match="at step 1 a limit here can bind"):
        ppr.WardReduction().apply(net, keep=[0, 2], study="dc_opf").map_profiles(profiles)
    for key, profile in profiles.items():
        controlled(net, *key, profile)
    assert costs_by_step(ppr.WardReduction().apply(net, keep=[0, 2], study="dc_opf").net) == pytest.approx([2600, 2000])


def test_a_controlled_voltage_limit_does_not_stand_for_those_of_removed_buses():
    net = wind_behind_a_weak_line(is_star=True)
    assert 3 not in ppr.RadialReduction().apply(net, keep=[1], study="ac_opf").net.bus.index
    result = ppr.RadialReduction().apply(controlled(net, "bus", "min_vm_pu", frame(1, 0.9, 0.8)), study="ac_opf")
    assert "changes min_vm_pu" in result.protected[3]


@pytest.mark.parametrize("quirk", ["mask", "bus", "text"])
def test_an_unusual_controller_keeps_its_meaning(quirk):
    net = wind_behind_a_weak_line(is_star=False)
    net.gen["max_p_mw"] = 100.0
    pp.create_load(net, 1, 10.0)
    arguments, cost = {
        "mask": (("p_mw", np.array([False, True]), [1], DFData(frame(1, 10.0, 20.0))), 2600),
        "bus": (("bus", [0], [0], DFData(frame(0, 0, 1))), 2300),
        "text": (("p_mw", [1], [1], DFData(frame(1, 10.0, 20.0).assign(time="noon")), 0.5), 2600),
    }[quirk]
    ConstControl(net, "load", *arguments)
    reduced = ppr.WardReduction().apply(net, keep=[0, 2], study="dc_opf").net
    assert costs_by_step(reduced) == pytest.approx([2300, cost]) == costs_by_step(net)


def test_a_congestion_reduction_names_the_controllers_that_it_does_not_solve():
    net = with_fixed_units("gen")
    type("Subclass", (ConstControl,), {})(net, "gen", "max_p_mw", [0], [0], DFData(frame(0, 20.0, 30.0)))
    with pytest.warns(RuntimeWarning, match=r"controller \[0\]: the limits to keep were chosen without"):
        ppr.CongestionReduction().apply(net, study="dc_opf")


@TABLES
@pytest.mark.parametrize(("most_mw", "cost"), [(10.0, 2307), (30.0, 1907)])
def test_a_fixed_unit_with_another_bound_is_dispatched_again(table, most_mw, cost):
    other = with_fixed_units(table)
    other[table].loc[0, "max_p_mw"] = most_mw
    result = FIXING.apply(with_fixed_units(table), study="dc_opf", keep=[1])
    assert ppr.run_opf(result.with_injections(other).net).cost[0] == pytest.approx(cost)


def test_a_zonal_net_names_the_ratings_that_with_profiles_leaves_out():
    net = priced_pocket()
    net.bus["zone"] = ["A", "B"]
    result = ppr.ZonalReduction("zone").apply(net, study="dc_opf")
    with pytest.warns(RuntimeWarning, match=r"line \[0\]: with_profiles leaves the profile of df out"):
        result.with_profiles({("line", "df"): frame(0, 1.0, 0.5)})
