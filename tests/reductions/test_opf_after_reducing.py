"""A net that was reduced for an OPF answers as the full one's tables state, or says that it cannot."""

import sys
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import at_step, scaled, solved, through_json
from markets import two_buses, with_fixed_units
from nets import add_line, add_trafo, bundled, feeder, frame, market
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_reduce as ppr
from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.adapters.pandapower.analysis import redispatch
from pp_reduce.studies.screening import Screening
from pp_reduce.studies.study import Study

REDUCTIONS = pytest.mark.parametrize(
    "reduction", [ppr.CongestionReduction(), ppr.DegreeTwoReduction()], ids=["congestion", "degree two"]
)


def linear_case9():
    net = bundled("case9")
    net.poly_cost[["cp1_eur_per_mw", "cp2_eur_per_mw2", "cp0_eur"]] = 30.0, 0.0, 0.0
    return net


@pytest.mark.slow
@REDUCTIONS
@pytest.mark.filterwarnings("ignore:.*The reduction follows the tables")
def test_a_bid_in_two_steps_is_served_as_far_as_it_beats_the_price(reduction):
    net = linear_case9()
    bid = pp.create_load(net, 4, 0.0, min_p_mw=0.0, max_p_mw=100.0, controllable=True)
    pp.create_pwl_cost(net, bid, "load", [[0, 60, -50], [60, 100, -10]])
    result = reduction.apply(net, study="dc_opf")
    assert result.expand().res_load.p_mw[bid] == pytest.approx(60)
    assert result.compare().dispatch.p_full_mw["load", bid] == pytest.approx(60)
    with pytest.warns(RuntimeWarning, match="mirrors these steps. Solve with run_opf"):
        result.expand(solved(result.net, "dc_opf"))


@REDUCTIONS
def test_outages_on_a_net_that_was_reduced_without_them_warn(reduction):
    net = bundled("case30")
    result = reduction.apply(net, study="dc_opf")
    with pytest.warns(RuntimeWarning, match="reduced for an OPF without outages"):
        ppr.run_opf(result.net, outages="all", overload_cost=500)
    assert "reduced_for_outages" not in result.expand()


@pytest.mark.slow
def test_a_limit_that_the_nets_own_profile_needs_is_kept():
    net, peak = bundled("case30"), bundled("case30")
    peak.load["p_mw"] *= 1.35
    source = DFData(pd.DataFrame([net.load.p_mw.to_numpy(), peak.load.p_mw.to_numpy()]))
    ConstControl(net, "load", "p_mw", net.load.index, data_source=source, profile_name=net.load.index)
    reduced = ppr.CongestionReduction().apply(net, study="dc_opf").net
    for controller in reduced.controller["object"]:
        controller.time_step(reduced, 1)
    assert solved(reduced, "dc_opf").res_cost == pytest.approx(solved(peak, "dc_opf").res_cost, rel=1e-7)


@pytest.mark.parametrize(
    ("given", "lacking", "none"),
    [("max_i_ka", "max_loading_percent", np.nan), ("max_loading_percent", "max_i_ka", 1e5)],
)
def test_a_profile_of_half_a_limit_warns(given, lacking, none):
    net = linear_case9()
    profiles = {("line", given): pd.DataFrame({1: [net.line[given][1] / 2]})}
    net.line.loc[1, lacking] = none
    with pytest.warns(RuntimeWarning, match=rf"line \[1\]: the profile of {given} has no effect"):
        ppr.run_opf(net, profiles=profiles)


@pytest.mark.parametrize(
    ("study", "table"), [("dc_opf", "load"), ("dc_opf", "gen"), pytest.param("ac_opf", "gen", marks=pytest.mark.slow)]
)
def test_a_scenario_that_switches_a_device_off_maps_to_the_reduced_net(study, table):
    net = bundled("case30")
    net.load["scaling"] = 0.7
    switched = {(table, "in_service"): pd.DataFrame({index: [True, index != 3] for index in net[table].index})}
    result = ppr.CongestionReduction(switched).apply(net, study=study)
    assert len(result.net.bus) < 20
    costs = ppr.run_opf(result.net, study=study, profiles=result.map_profiles(switched)).cost
    net[table].loc[3, "in_service"] = False
    assert costs[1] == pytest.approx(solved(net, study).res_cost, rel=1e-6 if study == "dc_opf" else 1e-3)
    assert costs[1] != pytest.approx(costs[0], rel=1e-3)


def test_an_ac_optimum_without_voltage_limits_does_not_collapse():
    net = bundled("create_cigre_network_mv")
    pp.create_gen(net, 14, p_mw=0.01)
    plain, run = solved(net), ppr.run_opf(net, study="ac_opf")
    assert run.cost[0] <= plain.res_ext_grid.p_mw.sum() + 0.01 and run.vm_pu.min(axis=None) > 0.9


def test_a_voltage_that_stays_collapsed_is_named():
    net = feeder(3)
    net.ext_grid["vm_pu"] = 0.4
    with pytest.warns(RuntimeWarning, match="below 0.5 pu"):
        ppr.run_opf(net, study="ac_opf")


def at_last_step(result, profiles):
    return result.expand(solved(at_step(result.net, result.map_profiles(profiles), 1), "dc_opf"))


@pytest.mark.parametrize(("table", "price"), [("sgen", 100), ("sgen", 1), ("gen", 1)])
@pytest.mark.filterwarnings("ignore:.*The reduction follows the tables")
def test_an_idle_unit_that_a_scenario_runs_keeps_its_bus_and_its_cost(table, price):
    net = linear_case9()
    net.poly_cost["cp1_eur_per_mw"] = 30.0, 10.0, 60.0
    create = pp.create_sgen if table == "sgen" else pp.create_gen
    unit = create(net, 4, 0, controllable=True, min_p_mw=0, max_p_mw=20, in_service=False)
    pp.create_poly_cost(net, unit, table, price)
    switched = {(table, "in_service"): pd.DataFrame({unit: [False, True]})}
    result = ppr.CongestionReduction(switched, fix_generators=True).apply(net, study="dc_opf")
    full, right = at_last_step(result, switched), solved(at_step(net, switched, 1), "dc_opf")
    assert full[f"res_{table}"].p_mw[unit] == pytest.approx(20 if price == 1 else 0, abs=1e-4)
    assert full.res_cost == pytest.approx(right.res_cost)


def test_an_idle_unit_that_no_scenario_runs_is_not_switched_on_elsewhere():
    net = linear_case9()
    unit = pp.create_gen(net, 4, 0, controllable=True, min_p_mw=0, max_p_mw=20, in_service=False)
    result = ppr.CongestionReduction().apply(net, study="dc_opf")
    assert 4 not in result.net.bus.index
    with pytest.raises(ppr.InputError, match="in_service cannot be mapped"):
        result.map_profiles({("gen", "in_service"): pd.DataFrame({unit: [False, True]})})


def test_a_constant_cost_changes_beside_those_of_fixed_units():
    net = linear_case9()
    net.poly_cost["cp1_eur_per_mw"] = 30.0, 10.0, 60.0
    constants = {("poly_cost", "cp0_eur"): pd.DataFrame({0: [0.0, 100.0]})}
    result = ppr.CongestionReduction(constants, fix_generators=True).apply(net, study="dc_opf")
    assert len(result.net.gen) < 2
    assert at_last_step(result, constants).res_cost == pytest.approx(solved(net, "dc_opf").res_cost + 100)


@pytest.mark.filterwarnings("ignore:The outages of")
def test_other_outages_and_case_files_warn(tmp_path):
    result = ppr.CongestionReduction(outages={"line": [9]}, overload_cost=500).apply(
        bundled("case30"), keep_branches={"line": [9]}, study="dc_opf"
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This net was reduced")
        ppr.run_opf(result.net, outages={"line": [9]}, overload_cost=500)
    with pytest.warns(RuntimeWarning, match="with other outages"):
        ppr.run_opf(through_json(result.net), outages="all", overload_cost=500)
    with pytest.warns(UserWarning, match="do not study other outages"):
        ppr.write(result.net, tmp_path / "small.m")


def test_a_negative_limit_is_named():
    net = bundled("case9")
    net.line.loc[1, "max_loading_percent"] = -5
    with pytest.raises(ppr.InputError, match=r"line \[1\]: max_loading_percent is negative"):
        ppr.run_opf(net)


@pytest.mark.parametrize(
    "reduction",
    [ppr.RadialReduction(), ppr.ZonalReduction("zone"), ppr.DispatchClusterReduction(6)],
    ids=["radial", "zonal", "cluster"],
)
@pytest.mark.parametrize("cell", [("gen", 0, "max_p_mw"), ("poly_cost", 1, "cp1_eur_per_mw")], ids=["bound", "cost"])
@pytest.mark.filterwarnings("ignore:In the full net this dispatch")
def test_an_optimum_from_before_an_edit_warns(reduction, cell):
    result = reduction.apply(bundled("case9"), study="dc_opf")
    net, (table, index, column) = solved(result.net, "dc_opf"), cell
    net[table].loc[index, column] = 50.0
    with pytest.warns(RuntimeWarning, match="Solve it after your last edit"):
        result.expand(net)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The results in solved")
        result.expand(solved(net, "dc_opf"))


def congested_case9():
    """Line 6 holds the cheapest unit, gen 0, at 60 MW."""
    net = bundled("case9")
    net.line.loc[6, "max_loading_percent"] = 24.0
    return net


@pytest.mark.parametrize("study", ["dc_opf", pytest.param("ac_opf", marks=pytest.mark.slow)])
@pytest.mark.parametrize("missing", [None, "highspy"], ids=["own solver", "pandapower's"])
def test_an_optimum_from_before_a_limit_was_widened_warns(study, missing, monkeypatch):
    result = ppr.CongestionReduction().apply(congested_case9(), keep_branches={"line": [6]}, study=study)
    net = solved(result.net, study)
    net.line.loc[6, "max_loading_percent"] = 100.0
    for module in ("highspy", "piqp", "casadi") if missing else ():
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.warns(RuntimeWarning, match="allow a cheaper dispatch"):
        result.expand(net)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*after your last edit")
        result.expand(solved(net, study))


def test_an_optimum_from_an_edit_that_was_undone_warns():
    result = ppr.RadialReduction().apply(bundled("case9"), study="dc_opf")
    net = solved(scaled(result.net, 1.2), "dc_opf")
    net.load = result.net.load
    with pytest.warns(RuntimeWarning, match="do not fit its own tables"):
        result.expand(net)


def test_a_stale_optimum_warns_also_in_a_net_that_pandapower_would_misread():
    full = bundled("case9")
    full.gen.loc[0, "in_service"] = False
    result = ppr.RadialReduction(aggregate=False).apply(full, keep=[1], study="dc_opf")
    net = ppr.run_opf(result.net).net(0)
    net.gen.loc[1, "max_p_mw"] = 100.0
    with pytest.warns(RuntimeWarning, match="do not fit its own tables"):
        result.expand(net)


@pytest.mark.filterwarnings("ignore:In the full net this dispatch")
@pytest.mark.parametrize("name", ["congestion", "cluster", "zonal"])
def test_the_ratings_of_a_step_reach_expand_through_the_full_net(name):
    net = congested_case9()
    profiles = {("line", "max_i_ka"): pd.DataFrame(np.outer([1, 0.9], net.line.max_i_ka))}
    reduction = {
        "congestion": ppr.CongestionReduction(scenarios=profiles),
        "cluster": ppr.DispatchClusterReduction(3, profiles),
        "zonal": ppr.ZonalReduction({bus: bus in (1, 7) for bus in range(9)}, profiles),
    }[name]
    result, step = reduction.apply(net, study="dc_opf"), at_step(net, profiles, 1)
    with pytest.warns(RuntimeWarning, match="expand checks them at the max_i_ka of the full net"):
        run = ppr.run_opf(result.net, profiles=result.map_profiles(profiles))
    expanded = result.with_injections(step).expand(run.net(1))
    step.gen["p_mw"] = expanded.res_gen.p_mw
    np.testing.assert_allclose(expanded.res_line.loading_percent, solved(step, "dc").res_line.loading_percent)


def test_a_dropped_limit_that_breaks_is_named_without_any_edit():
    result = ppr.WardReduction(drop_limits=True).apply(congested_case9(), keep=[0, 1, 2], study="dc_opf")
    with pytest.warns(RuntimeWarning, match=r"line 6 has loading_percent [\d.]+ against its limit of 24"):
        result.expand()


def test_an_edit_of_the_constant_that_holds_the_cost_of_fixed_units_says_what_is_left():
    net = two_buses()
    pp.create_load(net, 1, 50.0)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=10.0), "gen", 7.0)
    result = ppr.CongestionReduction(fix_generators=True).apply(net, study="dc_opf")
    result.net.poly_cost["cp0_eur"] = 0.0
    with pytest.warns(RuntimeWarning, match="includes 70 for the fixed devices. That leaves -70 "):
        result.expand()


def test_expand_gives_the_constant_cost_of_a_load_its_sign():
    net = market(feeder(3, loads=[]), [99.0, 99.0], 1, 0.0)
    load = pp.create_load(net, 1, 5.0, min_p_mw=0.0, max_p_mw=10.0, controllable=True)
    pp.create_poly_cost(net, load, "load", -70.0, cp0_eur=100.0)
    assert ppr.RadialReduction().apply(net, study="dc_opf").expand().res_cost == pytest.approx(10 * (50 - 70) + 100)


@pytest.mark.parametrize("study", ["ac_opf", "dc_opf"])
def test_without_the_own_solver_expand_takes_pandapowers_unless_that_misreads_the_net(study, monkeypatch):
    def missing(*_, **__):
        raise ppr.MissingExtraError("The solver is missing.")

    net = market(feeder(3, loads=[1]), [99.0, 99.0], 1, 0.2)
    monkeypatch.setattr(redispatch, "optimal_net", missing)
    assert ppr.RadialReduction().apply(net, study=study).expand().res_cost == pytest.approx(2 + 15, abs=0.01)
    net.ext_grid.index, net.poly_cost.loc[1, "element"] = [7], 7
    with pytest.raises(ppr.MissingExtraError):
        ppr.RadialReduction().apply(net, study=study).expand()


def test_expand_finds_the_ac_optimum_behind_a_vector_group():
    net = market(feeder(2, loads=[]), [99.0], 1, 0.0)
    add_trafo(net, 1, low := pp.create_bus(net, 0.4), 150), pp.create_load(net, low, 1.0, controllable=False)
    pp.create_gen(net, low, 0.4, controllable=False), add_line(net, 1, pp.create_bus(net, 20.0))
    assert ppr.RadialReduction().apply(net, study="ac_opf").expand().res_cost == pytest.approx(0.6 * 50, abs=0.5)


def test_the_device_that_holds_the_cost_of_fixed_ones_is_switched_off_only_as_a_scenario():
    net = market(feeder(3, loads=[1]), [99.0, 99.0], 1, 0.2)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 2, min_p_mw=0.0, max_p_mw=9.0), "ext_grid", 60.0)
    net.ext_grid["min_p_mw"] = 0.0
    first, second = ({("ext_grid", "in_service"): frame(row, True, False)} for row in (0, 1))
    result = ppr.CongestionReduction([second], fix_generators=True).apply(net, study="dc_opf")
    assert ppr.run_opf(result.net, profiles=result.map_profiles(second)).cost.tolist() == pytest.approx([17, 17])
    with pytest.raises(ppr.InputError, match=r"ext_grid \[0\].*holds the cost of the fixed devices"):
        result.map_profiles(first)
    result = ppr.CongestionReduction([first, second], fix_generators=True).apply(net, study="dc_opf")
    reduced = ppr.run_opf(result.net, profiles=result.map_profiles(first))
    assert reduced.cost.tolist() == pytest.approx(ppr.run_opf(net, profiles=first).cost.tolist())


@pytest.mark.parametrize("keeps_loads", [False, True])
def test_expand_names_the_balance_that_fixed_losses_make_it_miss(keeps_loads, recwarn):
    full = ppr.CongestionReduction(preserve_injectors=keeps_loads).apply(bundled("case39"), study="ac_opf").expand()
    missing = full.res_bus.p_mw + 1j * full.res_bus.q_mvar
    for table, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        for end in ends:
            flow = full[f"res_{table}"][f"p_{end}_mw"] + 1j * full[f"res_{table}"][f"q_{end}_mvar"]
            missing = missing.add(flow.groupby(full[table][f"{end}_bus"]).sum(), fill_value=0)
    said = [str(one.message) for one in recwarn if "miss the balance" in str(one.message)]
    assert [f"up to {missing.abs().max():.3g} MVA" in text for text in said] == [True] * (not keeps_loads)
    assert (missing.abs().max() < 1e-3) == keeps_loads


def test_each_refusal_of_a_mapped_step_names_a_remedy_that_works():
    net = bundled("case30")
    profiles = {("load", "p_mw"): pd.DataFrame(np.outer([1, 1.01], net.load.p_mw))}
    bid = pp.create_load(net, 10, 1, min_p_mw=0, max_p_mw=3, controllable=True)
    pp.create_poly_cost(net, bid, "load", -8)
    step, binding = ppr.run_opf(net, profiles=profiles).net(1), {"line": [28, 32]}

    fixed = ppr.CongestionReduction(scenarios=profiles, fix_generators=True).apply(net, study="dc_opf")
    solved = ppr.run_opf(fixed.net, profiles=fixed.map_profiles(profiles)).net(1)
    with pytest.warns(RuntimeWarning, match="in proportion"), pytest.raises(ppr.InputError, match="through with_inj"):
        fixed.expand(solved)
    assert fixed.with_injections(step).expand(solved).res_line.p_from_mw.to_numpy() == pytest.approx(
        step.res_line.p_from_mw, abs=1e-4
    )

    merged = ppr.DegreeTwoReduction(preserve_injectors=False).apply(net, keep_branches=binding, study="dc_opf")
    solved = ppr.run_opf(merged.net, profiles=merged.map_profiles(profiles)).net(1)
    with pytest.raises(ppr.InputError, match="solve this result's own net"):
        merged.with_injections(step).expand(solved)
    assert merged.with_injections(step).expand().res_cost == pytest.approx(step.res_cost)


def test_profiles_of_a_limit_that_never_binds_leave_one_optimum_for_all_steps():
    net, profiles = bundled("case30"), {("line", "max_loading_percent"): pd.DataFrame({0: [100.0, 90.0]})}
    result = ppr.CongestionReduction(scenarios=profiles).apply(net, study="dc_opf")
    with pytest.raises(ppr.InputError, match="solve it without profiles"):
        ppr.run_opf(result.net, profiles=result.map_profiles(profiles))
    assert ppr.run_opf(net, profiles=profiles).cost.tolist() == pytest.approx([ppr.run_opf(result.net).cost[0]] * 2)


@pytest.mark.parametrize("study", ["dc_opf", "ac_opf"])
@pytest.mark.parametrize("table", ["gen", "sgen"])
def test_a_fixed_unit_with_a_constant_cost_is_switched_off_only_as_a_scenario(table, study):
    net = with_fixed_units(table)
    profiles = {(table, "in_service"): frame(1, True, False), ("load", "p_mw"): frame(0, 50.0, 50.0)}
    result = ppr.CongestionReduction(fix_generators=True).apply(net, study=study)
    with pytest.raises(ppr.InputError, match=rf"{table} \[1\]: at step 1 it costs 0, .* 1000\. Give these profiles"):
        result.map_profiles(profiles)
    result = ppr.CongestionReduction(profiles, fix_generators=True).apply(net, study=study)
    run = ppr.run_opf(result.net, study=study, profiles=result.map_profiles(profiles))
    assert run.cost.tolist() == pytest.approx([2107, 1107], abs=0.01)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("table", ["gen", "sgen"])
@pytest.mark.parametrize(
    ("row", "column", "value", "cost"),
    [(0, "in_service", False, 2500), (1, "in_service", False, 1107), (1, "cp1_eur_per_mw", 15.0, 2207)],
)
def test_other_injections_may_switch_a_fixed_unit_off_or_change_its_price(table, row, column, value, cost):
    other = with_fixed_units(table)
    other["poly_cost" if "eur" in column else table].loc[row, column] = value
    result = ppr.CongestionReduction(fix_generators=True).apply(with_fixed_units(table), study="dc_opf")
    changed = result.with_injections(other)
    full = changed.expand()
    assert [ppr.run_opf(changed.net).cost[0], full.res_cost] == pytest.approx([cost] * 2)
    mapped = changed.map_profiles({("load", "p_mw"): frame(0, 51.0)})
    assert ppr.run_opf(changed.net, profiles=mapped).cost[0] == pytest.approx(cost + 30)
    assert full[table].equals(other[table]) and changed.net.sgen.index.equals(result.net.sgen.index)
    np.testing.assert_allclose(full[f"res_{table}"].p_mw, ppr.run_opf(other).net()[f"res_{table}"].p_mw, atol=1e-6)


def test_a_unit_that_the_other_net_does_not_dispatch_has_its_stated_power():
    other = with_fixed_units("sgen")
    other.sgen.loc[0, ["controllable", "p_mw"]], other.poly_cost = (False, 5.0), other.poly_cost.drop(1)
    result = ppr.CongestionReduction(fix_generators=True).apply(with_fixed_units("sgen"), study="dc_opf")
    assert ppr.run_opf(result.with_injections(other).net).cost[0] == pytest.approx(45 * 30 + 1000)


def test_a_profile_of_objects_that_are_numbers_gives_the_nets_of_its_steps():
    profiles = {
        ("sgen", "max_p_mw"): frame(0, 5.0).astype(object),
        ("sgen", "in_service"): frame(1, False).astype(object),
    }
    net = ppr.run_opf(with_fixed_units("sgen"), profiles=profiles).net(0)
    assert net.res_cost == pytest.approx(45 * 30 + 57) and net.sgen.max_p_mw.dtype == float


@pytest.mark.parametrize("table", ["gen", "sgen"])
def test_in_ac_a_fixed_unit_must_keep_its_reactive_power_too(table):
    net = with_fixed_units(table)
    result = ppr.CongestionReduction(fix_generators=True).apply(net, study="ac_opf")
    profiles = {(table, column): frame(0, 0.0, 5.0) for column in ("min_q_mvar", "max_q_mvar")}
    with pytest.raises(ppr.InputError, match=rf"{table} \[0\]: at step 1 the optimum depends on"):
        result.map_profiles(profiles)


def test_other_injections_name_an_island_whose_slack_is_off_and_a_remedy_that_works():
    net = with_fixed_units("gen")
    net.gen["bus"] = island = pp.create_bus(net, 380.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, island), "ext_grid", 5.0), pp.create_load(net, island, 15.0)
    result = ppr.CongestionReduction().apply(net, study="dc_opf")
    run = ppr.run_opf(net, profiles={("ext_grid", "in_service"): frame(1, False)})
    with pytest.warns(RuntimeWarning, match=r"bus \[2\]: no slack supplies these in the other net"):
        result.with_injections(run.net(0))
    net.ext_grid.loc[1, ["min_p_mw", "max_p_mw"]] = 0.0
    assert result.with_injections(net).expand().res_cost == pytest.approx(1500 + 157 + 1000) == run.cost[0]


def test_an_idle_unit_may_run_in_a_net_given_as_a_scenario_or_stay_off_in_a_profile():
    running, net = with_fixed_units("gen"), with_fixed_units("gen")
    net.gen["in_service"] = False
    result = ppr.CongestionReduction([running]).apply(net, study="dc_opf")
    assert result.with_injections(running).expand().res_cost == pytest.approx(2107)
    profiles = {("gen", "in_service"): frame(0, False, False), ("load", "p_mw"): frame(0, 50.0, 60.0)}
    result = ppr.CongestionReduction(profiles).apply(net, study="dc_opf")
    assert len(result.net.bus) == 1
    assert ppr.run_opf(result.net, profiles=result.map_profiles(profiles)).cost.tolist() == pytest.approx([1500, 1800])


def test_a_stored_screening_gives_no_power_to_a_fixed_unit_that_is_off():
    """Files of format 1 can hold its old power and cost."""
    net = with_fixed_units("sgen")
    net.sgen.loc[0, "in_service"] = False
    stored = Screening([], [], [["sgen", 0, 20.0, 0.0, 207.0]])
    assert ppr.run_opf(read_model(net, Study.DC_OPF, Settings(), stored).reading.net).cost[0] == pytest.approx(2500)
