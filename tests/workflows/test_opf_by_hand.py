"""run_opf on problems whose answer is known without a solver."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved
from markets import add_line, two_buses
from nets import bundled, shares

import pp_reduce as ppr
from pp_reduce.adapters.pandapower.native.solver import solved_copy
from pp_reduce.studies.study import Study

STUDIES = pytest.mark.parametrize("study", ["dc_opf", "ac_opf"])
NO_MVAR = dict(min_q_mvar=0.0, max_q_mvar=0.0)


def add_device(net, table, lowest=0.0, highest=100.0, bus=1, **more):
    if table == "dcline":
        sides = {f"{side}_q_{end}_mvar": 0.0 for side in ("min", "max") for end in ("from", "to")}
        return pp.create_dcline(net, 0, 1, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=highest, **sides)
    power = {"ext_grid": [], "storage": [0.0, 10.0]}.get(table, [0.0])
    bounds = dict(min_p_mw=lowest, max_p_mw=highest, controllable=True, **NO_MVAR) | more
    return getattr(pp, f"create_{table}")(net, bus, *power, **bounds)


def first(run, table, index=None, column="p_mw"):
    row = run.dispatch[table, column].iloc[0]
    return row.iloc[-1] if index is None else row[index]


@pytest.mark.slow
@STUDIES
@pytest.mark.parametrize("form", ["quadratic", "steps"])
@pytest.mark.parametrize("table", ["gen", "sgen", "ext_grid", "load", "storage", "dcline"])
def test_each_form_of_cost_on_each_device(table, form, study):
    """The device's marginal cost meets its worth at 40 MW: 30 for a source, -30 for a sink and 0 for the link."""
    net, worth = two_buses(sn_mva=10.0), {"load": -30.0, "storage": -30.0, "dcline": 0.0}.get(table, 30.0)
    index = add_device(net, table)
    if form == "quadratic":
        pp.create_poly_cost(net, index, table, worth - 20, cp0_eur=5.0, cp2_eur_per_mw2=0.25)
    else:
        pp.create_pwl_cost(
            net, index, table, [[0, 20, worth - 15], [20, 20, 0], [20, 40, worth - 5], [40, 100, worth + 9]]
        )
    run = ppr.run_opf(net, study=study)
    assert first(run, table) == pytest.approx(40, abs=0.01)
    assert run.cost[0] == pytest.approx(-395 if form == "quadratic" else -400, abs=0.01)


@pytest.mark.parametrize("form", ["quadratic", "steps"])
@pytest.mark.parametrize("table", ["gen", "load"])
def test_costs_of_reactive_power(table, form):
    net = two_buses()
    index = add_device(net, table, highest=0.0, min_q_mvar=-50.0, max_q_mvar=50.0)
    if form == "quadratic":
        pp.create_poly_cost(net, index, table, 0.0, cq1_eur_per_mvar=-2.0, cq2_eur_per_mvar2=0.1)
    else:
        pp.create_pwl_cost(net, index, table, [[0, 10, -1], [10, 50, 3]], power_type="q")
    run = ppr.run_opf(net, study="ac_opf")
    assert (first(run, table, column="q_mvar"), run.cost[0]) == pytest.approx((10, -10), abs=0.01)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 50, 40], [50, 100, 10]], "slopes fall"),
        ([[0, 50, 10], [60, 100, 40]], "leave a gap"),
        ([[0, 50]], "no list of segments"),
        ([[0, 50, np.nan]], "no list of segments"),
    ],
)
def test_a_curve_without_a_reliable_optimum_is_refused(points, message):
    net = two_buses()
    pp.create_pwl_cost(net, add_device(net, "gen"), "gen", points)
    with pytest.raises(ppr.InputError, match=rf"pwl_cost \[0\]: .*{message}"):
        ppr.run_opf(net)


def test_a_second_cost_is_refused_and_that_of_a_fixed_device_is_named():
    net = two_buses()
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 5.0), "sgen", 99.0), add_device(net, "sgen", highest=0.0)
    with pytest.warns(RuntimeWarning, match=r"poly_cost \[1\]: sgen \[0\] has a fixed power"):
        assert ppr.run_opf(net).cost[0] == pytest.approx(-150)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 5]], check=False)
    with pytest.raises(ppr.InputError, match="another cost for the same power"):
        ppr.run_opf(net)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "pandapower"])
@pytest.mark.parametrize("forwards", [True, False])
def test_a_dc_link_has_the_losses_of_a_power_flow(forwards, solver):
    net = two_buses(limit_mw=50.0, sn_mva=100.0)
    pp.create_load(net, 1, 100.0), pp.create_poly_cost(net, add_device(net, "gen"), "gen", 80.0)
    pp.create_dcline(net, 0, 1, 1.0, 0.0, 0.0, 1.0, 1.0, in_service=False)
    pp.create_dcline(net, *((0, 1, 5.0) if forwards else (1, 0, -5.0)), 10.0, 2.0, 1.0, 1.0, max_p_mw=30.0)
    run = ppr.run_opf(net, solver=solver)
    # 30 MW are sent and 25 arrive.
    assert (first(run, "gen"), run.cost[0], run.net().res_dcline.pl_mw[1]) == pytest.approx((25, 4400, 5), abs=1e-2)


def test_pandapowers_solver_is_refused_a_cost_that_it_misreads():
    net = two_buses()
    pp.create_pwl_cost(net, add_device(net, "load"), "load", [[0, 60, -50], [60, 100, -10]])
    with pytest.raises(ppr.InputError, match=r"pwl_cost \[0\]: pandapower's OPF mirrors"):
        ppr.run_opf(net, solver="pandapower")
    with pytest.warns(RuntimeWarning, match="mirrors these steps"):
        ppr.CongestionReduction().apply(net, study="dc_opf")


@STUDIES
@pytest.mark.parametrize("bound", [np.nan, 1000.0, 1e9])
def test_two_feeds_at_one_price_do_not_feed_each_other(bound, study):
    net = two_buses()
    pp.create_load(net, 1, 40.0, 10.0), pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 30.0)
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = [[-bound, bound] * 2, [-bound, np.nan] * 2]
    run = ppr.run_opf(net, study=study)
    assert run.cost[0] == pytest.approx(1200, abs=0.01)
    assert run.dispatch["ext_grid", "p_mw"].abs().sum(axis=1)[0] == pytest.approx(40, abs=0.01)
    assert study == "dc_opf" or run.dispatch["ext_grid", "q_mvar"].abs().sum(axis=1)[0] == pytest.approx(10, abs=0.01)


@STUDIES
def test_only_an_endless_gain_is_unbounded(study):
    net = two_buses()
    pp.create_load(net, 1, 1.0)
    pp.create_poly_cost(net, add_device(net, "sgen", bus=0, highest=np.nan), "sgen", 10.0)
    with pytest.raises(ppr.ConvergenceError, match=r"without end.*\['ext_grid 0', 'sgen 0'\]"):
        ppr.run_opf(net, study=study)
    net.sgen["max_p_mw"] = 1e5
    assert first(ppr.run_opf(net, study=study), "sgen") == pytest.approx(1e5)


@STUDIES
def test_without_costs_each_megawatt_costs_one(study):
    net = two_buses(sn_mva=100.0)
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_load(net, 1, 40.0)
    run = ppr.run_opf(net, study=study)
    assert (run.cost[0], run.prices.loc[0, 1]) == pytest.approx((40, 1), abs=1e-3)


def test_an_xward_holds_its_voltage_and_what_the_opf_reads_otherwise_is_named():
    net = two_buses()
    pp.create_xward(net, 1, 10.0, 0.0, 0.0, 0.0, 0.0, 100.0, 1.03)
    pp.create_load(net, 1, 5.0, **shares(50.0)), pp.create_sgen(net, 1, 3.0, max_p_mw=1.0, controllable=False)
    with pytest.warns(RuntimeWarning) as caught:
        assert ppr.run_opf(net, study="ac_opf").net().res_xward.vm_internal_pu[0] == pytest.approx(1.03)
    said = " ".join(str(one.message) for one in caught)
    assert "load [0]: the OPF takes these as constant power" in said and "sgen [0]: the fixed p_mw" in said


@pytest.mark.parametrize("solver", [None, "pandapower"])
def test_an_island_stays_supplied_while_its_slack_is_idle(solver):
    net = two_buses()
    pp.create_load(net, 0, 10.0), pp.create_poly_cost(net, add_device(net, "gen"), "gen", 80.0)
    profiles = {("ext_grid", "in_service"): pd.DataFrame({0: [True, False]})}
    assert ppr.run_opf(net, profiles=profiles, solver=solver).cost.tolist() == pytest.approx([300, 800], abs=1e-3)


def test_a_link_that_is_shut_has_no_loss():
    net = two_buses()
    pp.create_dcline(net, 0, 1, 1.0, 0.0, 2.0, 1.0, 1.0, max_p_mw=30.0)
    run = ppr.run_opf(net, profiles={("dcline", "max_p_mw"): pd.DataFrame({0: [30.0, 0.0]})})
    assert run.cost.tolist() == pytest.approx([60, 0])


def test_a_voltage_without_a_limit_is_named():
    net = two_buses()
    net.bus, net.ext_grid["controllable"] = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"]), True
    net.line["r_ohm_per_km"] = 30.0
    pp.create_load(net, 1, 100.0)
    with pytest.warns(RuntimeWarning, match=r"bus \[0\]: nothing limits the voltage"):
        ppr.run_opf(net, study="ac_opf")


@STUDIES
def test_an_infeasible_step_says_how_much_is_missing_and_where(study):
    net = two_buses(limit_mw=50.0)
    pp.create_load(net, 1, 10.0), add_device(net, "sgen", lowest=5.0, highest=20.0)
    profiles = {("load", "p_mw"): pd.DataFrame({0: [10.0, 100.0, -70.0]})}
    with pytest.raises(
        ppr.ConvergenceError, match=r"Step 1: .*'line 0'.*: 30(\.0\d*)? MW are missing at bus 1"
    ) as caught:
        ppr.run_opf(net, study=study, profiles=profiles)
    missing = caught.value.missing
    assert missing[["step", "bus"]].to_numpy().tolist() == [[1, 1], [2, 1]]
    assert missing.p_mw.tolist() == pytest.approx([30, -25], abs=0.01)


def test_too_little_generation_names_the_island():
    net = two_buses()
    net.ext_grid["max_p_mw"] = 60.0
    pp.create_loads(net, [0, 1], 50.0)
    with pytest.raises(ppr.ConvergenceError, match="40 MW are missing in the island of bus 0"):
        ppr.run_opf(net)


def test_load_without_supply_is_reported():
    net = two_buses()
    pp.create_load(net, 1, 3.0), pp.create_load(net, pp.create_bus(net, 20.0), 7.0, scaling=2.0)
    with pytest.warns(RuntimeWarning, match=r"load \[1\]: no slack supplies bus \[2\], so 14 MW are not served"):
        assert ppr.run_opf(net).cost[0] == pytest.approx(90)


@pytest.mark.slow
@pytest.mark.parametrize(("study", "solver"), [("dc_opf", None), ("ac_opf", None), ("dc_opf", "pandapower")])
def test_profiles_of_costs_and_of_in_service(study, solver):
    net = two_buses()
    pp.create_loads(net, [1, 1], [50.0, 10.0])
    pp.create_poly_cost(net, add_device(net, "gen", 20.0, 40.0, in_service=False), "gen", 10.0, cp0_eur=100.0)
    hours = pd.date_range("2030-01-01", periods=4, freq="h")
    profiles = {
        ("gen", "in_service"): pd.DataFrame({0: [True, True, False, True]}, hours),
        ("load", "in_service"): pd.DataFrame({1: [1, 1, 1, 0]}, hours),
        ("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({1: [10.0, 50.0, 10.0, 10.0]}, hours),
    }
    run = ppr.run_opf(net, study=study, profiles=profiles, solver=solver)
    assert run.cost.tolist() == pytest.approx([1100, 2300, 1800, 800], abs=0.01)
    assert run.flows["line"][0].tolist() == pytest.approx([20, 40, 60, 10], abs=1e-3)
    assert run.net(hours[2]).gen.in_service.tolist() == [False] and run.net("2030-01-01").res_cost == run.cost.iloc[0]
    assert run.net(hours[3]).res_load.p_mw.tolist() == [50, 0]
    with pytest.raises(ppr.InputError, match="has no step"):
        run.net("2030-01-02")


def test_a_gen_holds_its_power_and_voltage_only_while_it_is_in_service():
    net = two_buses()
    net.line["length_km"] = 100.0
    pp.create_gen(net, 1, 10.0, 1.02, scaling=0.5, controllable=False)
    run = ppr.run_opf(net, study="ac_opf", profiles={("gen", "in_service"): pd.DataFrame({0: [True, False]})})
    assert run.vm_pu[1].tolist() == pytest.approx([1.02, 1.0]) and run.dispatch["gen", "p_mw"][0].tolist() == [5, 0]


@pytest.mark.slow
def test_an_empty_cell_of_a_gen_or_a_slack_has_its_default():
    net = two_buses()
    net.line["r_ohm_per_km"], net.ext_grid["controllable"] = 30.0, pd.Series([np.nan], dtype=object)
    pp.create_load(net, 0, 100.0)
    pp.create_poly_cost(net, add_device(net, "gen", min_q_mvar=-1e3, max_q_mvar=1e3), "gen", 1.0)
    net.gen["max_vm_pu"], net.bus["max_vm_pu"] = np.nan, 1.01
    assert ppr.run_opf(net, study="ac_opf").vm_pu.loc[0].tolist() == pytest.approx([1.0, 1.01])
    assert ppr.KronReduction().apply(net, study="dc_opf").compare().cost_gap == pytest.approx(0, abs=1e-9)
    with pytest.raises(ppr.InputError, match=r"ext_grid \[0\]: controllable is empty"):
        solved_copy(net, Study.DC_OPF, "net")  # which stands in where the own solver is not installed


@STUDIES
def test_flows_and_voltages_are_those_of_the_solved_net(study):
    net = bundled("case14")
    net.line.loc[3, "in_service"] = False
    run = ppr.run_opf(net, study=study)
    full = run.net()
    np.testing.assert_allclose(run.flows["line"].loc[0], full.res_line.p_from_mw, atol=1e-8)
    np.testing.assert_allclose(run.flows["trafo"].loc[0], full.res_trafo.p_hv_mw, atol=1e-8)
    np.testing.assert_allclose(run.vm_pu.loc[0], full.res_bus.vm_pu)


def test_a_rating_limits_the_current_or_the_apparent_power():
    net = two_buses(limit_mw=50.0, sn_mva=100.0)
    net.ext_grid["vm_pu"] = 1.08
    pp.create_load(net, 1, 100.0), pp.create_poly_cost(net, add_device(net, "gen"), "gen", 80.0)
    for flow_limit, mw in (("current", 54), ("apparent_power", 50)):
        run = ppr.run_opf(net, study="ac_opf", flow_limit=flow_limit)
        assert run.flows["line"].loc[0, 0] == pytest.approx(mw, abs=0.01)
    with pytest.raises(ppr.InputError, match="limits currents only"):
        ppr.run_opf(net, study="ac_opf", flow_limit="apparent_power", solver="pandapower")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_published_optimum(data_dir):
    net = ppr.read(data_dir / "matpower" / "pglib_opf_case118_ieee.m")
    assert ppr.run_opf(net, study="ac_opf", flow_limit="apparent_power").cost[0] == pytest.approx(97214, rel=1e-5)


@pytest.mark.slow
def test_quadratic_costs_beside_free_wind_and_dear_shedding():
    net, rng = bundled("case30"), np.random.default_rng(0)
    added = [
        pp.create_sgens(net, buses, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=0.0)
        for buses in (net.load.bus, [7, 20])
    ]
    pp.create_poly_costs(net, added[0], "sgen", 1e4), pp.create_poly_costs(net, added[1], "sgen", 0.0)
    load = np.outer(rng.uniform(0.3, 2.5, 12), net.load.p_mw)
    highest = pd.DataFrame(np.c_[load, rng.uniform(-50, 150, (12, 2)).clip(0)])
    run = ppr.run_opf(net, profiles={("load", "p_mw"): pd.DataFrame(load), ("sgen", "max_p_mw"): highest})
    assert run.prices.max(axis=None) >= 1e4 * (1 - 1e-6)
    for step in run.cost.index[[run.cost.argmin(), run.cost.argmax()]]:
        assert run.cost[step] == pytest.approx(solved(run.net(step), "dc_opf").res_cost, rel=1e-5, abs=1e-3)


@STUDIES
def test_congestion_keeps_a_limit_that_a_tie_can_reach(study):
    for order in ((1, 2), (2, 1)):
        net = two_buses(limit_mw=1000.0)
        add_line(net, 0, pp.create_bus(net, 380.0, min_vm_pu=0.9, max_vm_pu=1.1), 1.0, 90.0)
        net.ext_grid["min_p_mw"] = 0.0
        pp.create_load(net, 0, 100.0)
        for bus in order:
            pp.create_poly_cost(net, add_device(net, "sgen", highest=150.0, bus=bus), "sgen", 0.0)
        assert ppr.CongestionReduction().apply(net, study=study).branch_map.limit[1] == "kept"


def test_fixing_generators_leaves_the_cost_of_a_link_and_a_held_voltage():
    net = two_buses(limit_mw=50.0)
    pp.create_load(net, 1, 100.0)
    for price in (1.0, 80.0):
        pp.create_poly_cost(net, add_device(net, "gen", highest=20.0), "gen", price)
    linked = copy.deepcopy(net)
    pp.create_poly_cost(linked, add_device(linked, "dcline", highest=20.0), "dcline", 2.0)
    reduced = ppr.CongestionReduction(fix_generators=True).apply(linked, study="dc_opf").net
    assert solved(reduced, "dc_opf").res_cost == pytest.approx(20 + 70 * 30 + 40 + 800, abs=1e-3)
    net.gen["max_p_mw"], net.gen["max_vm_pu"] = [20.0, 90.0], [1.05, np.nan]
    with pytest.warns(RuntimeWarning, match="drops the max_vm_pu"):
        assert 0 in ppr.CongestionReduction(fix_generators=True).apply(net, study="ac_opf").net.gen.index


def two_slacks(index):
    net = two_buses()
    pp.create_load(net, 1, 10.0), pp.create_ext_grid(net, 1, 1.0001, min_p_mw=0.0, max_p_mw=4.0)
    net.ext_grid.index, net.poly_cost["element"] = index, index[0]
    return net


@pytest.mark.parametrize("index", [[0, 1], [1, 0], [7, 8]])
@pytest.mark.parametrize("reduction", [ppr.RadialReduction(), ppr.CongestionReduction()])
def test_each_slack_holds_its_own_voltage_whatever_its_index(index, reduction):
    full = reduction.apply(two_slacks(index), study="ac_opf").expand()
    assert full.res_bus.vm_pu.tolist() == pytest.approx([1, 1.0001], abs=1e-7)
    assert reduction.apply(two_slacks(index), study="dc_opf").expand().res_cost == pytest.approx(180, abs=1e-3)


@pytest.mark.parametrize(
    ("index", "study", "rows"),
    [([1, 0], "ac_opf", [1, 0]), ([1, 0], "dc_opf", []), ([0, 2], "dc_opf", [2]), ([0, 1], "ac_opf", [])],
)
def test_pandapowers_solver_is_refused_where_it_would_miss_the_voltage_of_a_slack(index, study, rows):
    net = two_slacks(index)
    if rows:
        with pytest.raises(ppr.InputError, match="misses its vm_pu") as caught:
            ppr.run_opf(net, study=study, solver="pandapower")
        assert caught.value.indices == rows
        net.ext_grid = net.ext_grid.drop(columns="controllable")
    assert ppr.run_opf(net, study=study, solver="pandapower").cost[0] == pytest.approx(180, abs=0.1)


def test_a_solver_that_misses_a_held_voltage_is_not_asked_again_and_again():
    def at_another_voltage(net):
        calls.append(net)
        assert len(calls) < 5
        net.ext_grid["vm_pu"] += 0.01
        pp.runopp(net)
        net.ext_grid["vm_pu"] -= 0.01

    calls = []
    with pytest.raises(ppr.ConvergenceError, match="failed the check"):
        ppr.run_opf(two_slacks([0, 1]), study="ac_opf", solver=at_another_voltage)
