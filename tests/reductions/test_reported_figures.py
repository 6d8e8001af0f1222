"""Each figure that a result reports, against one by hand or from the simulator. No net here is on 1 MVA."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved, voltages
from markets import add_line, priced_pocket, two_buses
from nets import add_trafo3w, bundled, empty, feeder, frame, graph_net, shares

import pp_reduce as ppr
from pp_reduce.adapters.pandapower.analysis.redispatch import error_notes
from pp_reduce.adapters.pandapower.analysis.violations import violations
from pp_reduce.studies.study import Study


def figures(text):
    return [float(one.replace(",", "")) for one in re.findall(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?", text)]


def note(result, start):
    (found,) = (one for one in result.notes if start in one)
    return found


def pocket():
    """Bus 2 draws 50 MW. A line of 20 MW feeds it from the slack at 30, and its own unit costs 80."""
    net = two_buses(500.0, sn_mva=7.0)
    add_line(net, 1, pp.create_bus(net, 380.0, min_vm_pu=0.9, max_vm_pu=1.1), 1.0, 20.0)
    pp.create_load(net, 2, 50.0)
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0.0, min_p_mw=0.0, max_p_mw=100.0), "gen", 80.0)
    return net


DAY = {("load", "p_mw"): pd.DataFrame({0: [50.0, 10.0, 30.0]}, ["peak", "night", "noon"])}


def test_the_errors_of_a_zone_that_hides_a_limit():
    result = ppr.ZonalReduction({0: "a", 1: "b", 2: "b"}, DAY).apply(pocket(), study="dc_opf")
    errors = result.dispatch_errors(DAY)
    expected = [
        [3000, 1500, -0.5, 50 / 3, 30, 250, 0],
        [300, 300, 0, 0, 0, 50, 0],
        [1400, 900, -5 / 14, 50 / 3, 10, 150, 0],
    ]
    np.testing.assert_allclose(errors.drop(columns="worst_branch"), expected, atol=1e-6)
    assert errors.worst_branch.to_dict() == dict.fromkeys(["peak", "night", "noon"], "line 1")
    assert figures(note(result, "The OPF is approximate")) == [3, 29, 50, 11, 30]
    alone = ppr.ZonalReduction({0: "a", 1: "b", 2: "b"}).apply(pocket(), study="dc_opf")
    assert figures(note(alone, "At the base case")) == [50, 17, 30] and "exact at one operating point" in alone.notes[0]
    assert result.dispatch_errors({"own": pocket()}).cost_full.to_dict() == pytest.approx({"own": 3000})
    assert result.dispatch_errors({"day": DAY, "own": pocket()}).index.names[0] == "scenario"


def test_expand_and_compare_of_that_zone():
    result = ppr.ZonalReduction({0: "a", 1: "b", 2: "b"}).apply(pocket(), study="dc_opf")
    with pytest.warns(RuntimeWarning, match=r"overloads line 1 to 250 %\.$"):
        full = result.expand()
    np.testing.assert_allclose(
        [*full.res_bus.lam_p, full.res_cost, *full.res_line.p_from_mw], [30, 30, 30, 1500, 50, 50]
    )
    comparison = result.compare()
    assert (comparison.cost_gap, comparison.max_dispatch_error_mw) == pytest.approx((-0.5, 30))
    np.testing.assert_allclose(comparison.dispatch, [[20, 50, 30], [30, 0, -30]], atol=1e-6)
    assert comparison.violations.values.tolist() == [["line", 1, "loading_percent", pytest.approx(250), 100]]
    assert comparison.buses.vm_full_pu.tolist() == [1, 1]


def test_a_border_on_the_limit_that_binds_has_no_error():
    net, rating = pocket(), {("gen", "max_p_mw"): pd.DataFrame({0: [100.0, 100.0]})}
    result = ppr.ZonalReduction({0: "a", 1: "a", 2: "b"}).apply(net, study="dc_opf")
    assert result.dispatch_errors(rating).cost_error.abs().max() < 1e-9
    assert result.net.trafo[["name", "sn_mva", "max_loading_percent"]].values.tolist() == [
        ["a - b", pytest.approx(20), 100]
    ]


def test_the_limits_and_prices_of_a_run_are_in_megawatts():
    net = pocket()
    run = ppr.run_opf(net)
    assert run.binding.drop(columns="step").values.tolist() == [
        ["line", 1, "p_mw", pytest.approx(20), pytest.approx(50)]
    ]
    add_line(net, 0, 2, 1000.0, np.nan)
    net.line.loc[1, "max_i_ka"] *= 2
    secure = ppr.run_opf(net, outages={"line": [2]}, emergency_rating=0.5, overload_cost=10)
    intact = 40 * 1002 / 1000
    (row,) = secure.overloads.itertuples()
    assert (row.index, row.outage_index, row.p_mw, row.limit) == pytest.approx((1, 2, intact, 20))
    assert secure.cost[0] == pytest.approx(30 * intact + 80 * (50 - intact) + 10 * (intact - 20))


@pytest.mark.parametrize(
    ("loads", "words"),
    [
        ([0.0, 150.0], "30 MW are missing at bus 2"),
        ([0.0, -45.0], "25 MW are too many at bus 2"),
        ([600.0, -145.0], r"80 MW are missing at bus 1 and 125 MW are too many at bus 2"),
    ],
)
def test_an_infeasible_step_says_how_much(loads, words):
    net = pocket()
    pp.create_load(net, 1, 0.0)
    with pytest.raises(ppr.ConvergenceError, match=words):
        ppr.run_opf(net, profiles={("load", "p_mw"): pd.DataFrame([loads], columns=[1, 0])})


def test_each_kind_of_limit_that_a_dispatch_breaks_is_listed_with_its_value():
    net = feeder(4, loads=[3])
    net.sn_mva, net.load["controllable"] = 7.0, False
    bounds = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": 0.1, "max_q_mvar": 0.2, "controllable": True}
    pp.create_sgen(net, 2, 0.0, scaling=0.5, **bounds), pp.create_gen(net, 1, 0.0, **bounds)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    net.line["max_loading_percent"] = 100.0
    optimum = ppr.run_opf(net, study="ac_opf").net(0)
    assert violations(net, Study.AC_OPF, optimum).empty

    size, loading = optimum.res_bus.vm_pu, optimum.res_line.loading_percent
    reactive, active = optimum.res_gen.q_mvar[0], optimum.res_ext_grid.p_mw[0]
    net.line.loc[2, "max_loading_percent"] = loading[2] / 2
    net.bus.loc[2, "max_vm_pu"], net.bus.loc[3, "min_vm_pu"] = size[2] - 1e-4, size[3] + 1e-4
    net.gen["max_q_mvar"], net.ext_grid["min_p_mw"] = reactive - 0.01, active + 0.01
    found = violations(net, Study.AC_OPF, optimum)
    assert found.iloc[:, :3].values.tolist() == [
        ["line", 2, "loading_percent"], ["bus", 2, "vm_pu"], ["bus", 3, "vm_pu"],
        ["ext_grid", 0, "p_mw"], ["gen", 0, "q_mvar"],
    ]  # fmt: skip
    np.testing.assert_allclose(found.value, [loading[2], size[2], size[3], active, reactive], atol=1e-4)
    np.testing.assert_allclose(found.value - found.limit, [loading[2] / 2, 1e-4, -1e-4, -0.01, 0.01], rtol=1e-2)


@pytest.mark.parametrize("power", [20.0, -20.0])
def test_a_power_flow_at_the_dispatch_follows_a_link_and_a_second_slack(power):
    net = pocket()
    pp.create_dcline(net, *([0, 2] if power > 0 else [2, 0]), power, 5.0, 0.0, 1.0, 1.0, max_p_mw=10.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 1, min_p_mw=0.0, max_p_mw=15.0), "ext_grid", 5.0)
    optimum = ppr.run_opf(net).net(0)
    net.line["max_i_ka"] /= 200
    found = violations(net, Study.DC_OPF, optimum)
    np.testing.assert_allclose(found.value, [200 * 100 * 5 / 500, 200 * 100])


@pytest.mark.parametrize("kind", ["injection", "extended"])
def test_the_note_on_the_response_gives_what_two_power_flows_do(kind):
    net = bundled("case9")
    pp.create_load(net, 4, 40.0, 20.0, **shares(50, 30, 20, 70))
    result = ppr.WardReduction(kind=kind).apply(net, keep=[0, 3, 4, 8])

    def moves(one, bus):
        changed = [solved(one) for _ in range(3)]
        pp.create_shunt(changed[1], bus, 0.0, 0.01), pp.create_shunt(changed[2], bus, 0.01)
        before, active, reactive = (solved(each).res_bus.loc[bus] for each in changed)
        return np.array([active.va_degree - before.va_degree, reactive.vm_pu - before.vm_pu])

    factors = np.array([moves(result.net, bus) / moves(net, bus) for bus in (4, 8)])
    worst = [column[np.abs(np.log(column)).argmax()] for column in factors.T]
    angle, angle_error, size, size_error = figures(note(result, "After a small step"))
    np.testing.assert_allclose([angle, size], worst, atol=0.011)
    np.testing.assert_allclose([angle_error, size_error], 100 * np.abs(np.array(worst) - 1), atol=1.1)


@pytest.mark.parametrize("study", ["ac", "dc"])
def test_the_note_on_weak_branches_counts_them_and_gives_the_largest_flow(study):
    net = bundled("case14")
    net.sn_mva, keep = 7.0, [0, 1, 2, 5, 7, 9, 13]
    dense, sparse = (ppr.WardReduction(max_impedance_pu=most).apply(net, keep, study=study) for most in (None, 2.0))
    rows, ends = dense.net.impedance, ["from_bus", "to_bus"]
    is_weak = np.hypot(rows.rft_pu * (study == "ac"), rows.xft_pu) * 100 / rows.sn_mva > 2
    assert sparse.net.impedance[ends].values.tolist() == rows.loc[~is_weak, ends].values.tolist()
    flows = solved(dense.net, study).res_impedance[is_weak].fillna(0)
    largest = max(np.hypot(flows[f"p_{end}_mw"], flows[f"q_{end}_mvar"]).max() for end in ("from", "to"))
    assert figures(note(sparse, "max_impedance_pu")) == [2, is_weak.sum(), pytest.approx(largest, rel=0.15)]
    assert abs(voltages(solved(sparse.net, study), study) - voltages(solved(net, study), study)).max() < 1e-8


def test_each_error_under_an_outage_is_that_of_two_power_flows():
    net, area = bundled("case9"), [0, 3, 4, 8]
    net.sn_mva = 7.0
    result = ppr.ContingencyReduction(outages={"line": [1]}, max_error_pu=0.5).apply(net, area)
    pair = [solved(one) for one in (net, result.net)]
    for one in pair:
        one.line.loc[1, "in_service"] = False
    full, reduced = map(solved, pair)
    error, lines = (voltages(reduced) - voltages(full))[area].abs(), (reduced.res_line - full.res_line).loc[[0, 1, 8]]
    row = result.outages.iloc[1]
    assert (row.worst_bus, row.worst_branch) == (error.idxmax(), f"line {lines.loading_percent.abs().idxmax()}")
    found = row[["voltage_error_pu", "vm_error_pu", "flow_error_mva", "loading_error_percent"]].astype(float)
    size, flow = (reduced.res_bus - full.res_bus).vm_pu[area], np.hypot(lines.p_from_mw, lines.q_from_mvar)
    np.testing.assert_allclose(found, [error.max(), size.abs().max(), flow.max(), lines.loading_percent.abs().max()])


def windings():
    """A three-winding transformer whose lower sides are also fed by a second one."""
    net = empty(7.0)
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_ext_grid(net, 0)
    add_trafo3w(net, 0, 1, 2), add_trafo3w(net, 0, 1, 2)
    net.trafo3w.loc[1, "vk_hv_percent"] = 14.0
    pp.create_loads(net, [1, 2], [5.0, 2.0])
    return net


def test_the_factors_of_each_winding_give_the_flows_into_the_transformer():
    net = windings()
    flows, ptdf = solved(net, "dc").res_trafo3w, ppr.matrices.ptdf(net) @ [7.0, -5.0, -2.0]
    for table, side in (("trafo3w", "hv"), ("trafo3w_mv", "mv"), ("trafo3w_lv", "lv")):
        np.testing.assert_allclose(ptdf[table], flows[f"p_{side}_mw"])


@pytest.mark.parametrize(("bus", "side"), [(0, "hv"), (1, "mv"), (2, "lv")])
def test_the_open_end_of_each_winding_has_its_row(bus, side):
    net = windings()
    pp.create_switch(net, bus, 1, "t3", closed=False)
    Y = ppr.matrices.admittance(net)
    star, end = "star of trafo3w 1", f"open {side} end of trafo3w 1"
    assert set(Y.index[Y[star] != 0]) == {star, end, 0, 1, 2} - {bus} and set(Y.index[Y[end] != 0]) == {star, end}


def test_the_limits_that_bind_in_ac_are_in_mva_and_per_unit_and_a_set_point_is_none():
    net = pocket()
    net.line["r_ohm_per_km"], net.ext_grid["controllable"] = 5.0, True
    net.bus["max_vm_pu"] = [1.04, 1.1, 1.1]
    run = ppr.run_opf(net, study="ac_opf")
    assert run.binding.iloc[:, 1:5].values.tolist() == [
        ["line", 1, "s_mva", pytest.approx(20)],
        ["bus", 0, "vm_pu", 1.04],
    ]
    np.testing.assert_allclose(run.binding.price, [1.04 * 50, 20 * 50], rtol=0.02)
    net.ext_grid["controllable"] = False
    assert ppr.run_opf(net, study="ac_opf").binding.table.tolist() == ["line"]


def test_the_overloads_of_each_winding_are_flows_into_the_transformer():
    net = windings()
    net.trafo3w["max_loading_percent"] = 25.0
    net.load["p_mw"] = [2.5, 2.0]
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    run = ppr.run_opf(net, outages={"trafo3w": [1]}, overload_cost=10)
    assert run.overloads.side.tolist() == ["hv", "mv", "lv"]
    expected = [[4.5, 3, 1.5], [-2.5, 2, 0.5], [-2, 1.5, 0.5]]
    np.testing.assert_allclose(run.overloads[["p_mw", "limit", "overload_mw"]], expected)
    assert run.cost[0] == pytest.approx(4.5 + 10 * 2.5)


def test_a_monitored_circuit_has_the_limit_of_those_that_are_left():
    net = pocket()
    net.line[["parallel", "max_loading_percent"]] = [[1, 100.0], [3, 50.0]]
    monitored = ppr.CongestionReduction(outages={"line": [1]}).apply(net, study="dc_opf").monitored
    assert monitored.values.tolist() == [["line", 1, "line", 1, pytest.approx(20), None, pytest.approx(1 / 3)]]


@pytest.mark.parametrize(("constant", "gap"), [(-4000.0, -1.5), (-2999.5, -3000)])
def test_a_cost_gap_is_relative_to_the_size_of_the_cost(constant, gap):
    net = pocket()
    net.sn_mva, net.poly_cost.loc[0, "cp0_eur"] = 1.0, constant
    result = ppr.ZonalReduction({0: "a", 1: "b", 2: "b"}).apply(net, study="dc_opf")
    assert (result.compare().cost_gap, result.dispatch_errors().cost_error.item()) == pytest.approx((gap, gap))


def test_a_dispatch_that_does_not_balance_is_made_up_by_the_slack_of_its_island():
    net = pocket()
    pp.create_buses(net, 2, 380.0), add_line(net, 3, 4, 1.0, np.nan), pp.create_load(net, 4, 8.0)
    pp.create_shunt(net, 4, 0.0, 1.0), pp.create_poly_cost(net, pp.create_ext_grid(net, 3, va_degree=9), "ext_grid", 5)
    result = ppr.ZonalReduction(dict(enumerate("abcdd"))).apply(net, study="dc_opf")
    optimum = ppr.run_opf(result.net).net(0)
    optimum.res_ext_grid.loc[1, "p_mw"] -= 0.5
    with pytest.warns(RuntimeWarning) as caught:
        full = result.expand(optimum)
    assert any("is 0.5 MW out of balance" in str(one.message) for one in caught)
    assert [*full.res_ext_grid.p_mw, full.res_bus.va_degree[3], full.res_cost] == pytest.approx([20, 9, 9, 3045])


def test_sources_on_one_node_share_what_a_power_flow_adds_and_a_held_gen_has_no_bounds():
    net = pocket()
    pp.create_gen(net, 0, 4.0, controllable=False, min_p_mw=5.0, max_p_mw=6.0)
    optimum = ppr.run_opf(net).net(0)
    net.ext_grid["max_p_mw"] = 16.9
    net.load["p_mw"] += 2.0
    found = violations(net, Study.DC_OPF, optimum)
    assert found.query("quantity == 'p_mw'").values.tolist() == [["ext_grid", 0, "p_mw", pytest.approx(17), 16.9]]


def test_the_voltage_of_a_star_point_is_checked_under_the_name_of_its_transformer():
    net = windings()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    net.load["q_mvar"] = 3.0
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    optimum = ppr.run_opf(net, study="ac_opf").net(0)
    inner = optimum.res_trafo3w.vm_internal_pu
    net.bus.loc[0, "min_vm_pu"] = inner.mean()
    assert violations(net, Study.AC_OPF, optimum).values.tolist() == [
        ["trafo3w", inner.idxmin(), "vm_pu", pytest.approx(inner.min()), inner.mean()]
    ]


def test_the_open_end_of_a_line_and_the_source_of_an_xward_have_their_rows():
    net = feeder(3)
    pp.create_lines_from_parameters(net, [0, 2], [2, 1], 1.0, 0.2, 0.3, 10.0, 0.4)
    pp.create_switches(net, [2, 2], [2, 3], "l", closed=False), pp.create_xward(net, 1, 0, 0, 0, 0, 0.0, 400.0, 1.0)
    Y = ppr.matrices.admittance(net)
    for label, bus in (("open end of line 2", 0), ("open end of line 3", 1), ("source of xward 0", 1)):
        assert set(Y.index[Y[label] != 0]) == {label, bus}


def test_the_note_on_border_flows_counts_scenarios_and_not_ties():
    net, zones = feeder(2), {0: "a", 1: "b"}
    notes = ppr.ZonalReduction(zones, {("load", "p_mw"): frame(0, 0.0, 0.0)}).apply(net, study="dc").notes
    assert notes[0] == "In the 2 scenarios given, the border flows are off by 0 % rms."


def test_the_names_of_zones_stay_numbers_and_others_become_text():
    zones = {0: 1.0, 1: 2.5, 2: ("north", 3)}
    assert ppr.ZonalReduction(zones).apply(feeder(3), study="dc").net.bus.zone.tolist() == [1, 2.5, "('north', 3)"]


def test_the_error_of_one_scenario_has_no_average():
    net = priced_pocket()
    notes = " ".join(ppr.ZonalReduction({0: "a", 1: "a"}).apply(net, study="dc_opf").notes)
    assert "At the base case, its cost is off by 50 %, and a price" in notes


def test_the_notes_on_errors_average_the_solved_scenarios_and_count_the_others():
    errors = pd.DataFrame({"cost_reduced": [1, 1, np.nan], "cost_error": [-0.99, 0.01, np.nan]})
    average, failed = error_notes(errors.assign(price_error=[2, 4, np.nan], overload_mw=[7, 9, np.nan]))
    assert (figures(average), figures(failed)) == ([3, 50, 99, 3, 9], [1])


def test_an_island_that_only_a_dc_link_reaches_has_its_admittances():
    net = graph_net([(0, 1), (2, 3)])
    pp.create_dcline(net, 1, 2, 0.1, 0.0, 0.0, 1.0, 1.0)
    assert ppr.matrices.admittance(net).loc[2, 3] == pytest.approx(-400 / (0.2 + 0.3j))


def test_the_errors_of_a_comparison_hold_the_reactive_power():
    net = feeder(3)
    result = ppr.InversionReduction().apply(net, [1])
    result.net.load.loc[0, ["p_mw", "q_mvar"]] += [0.3, 0.4]
    change = (solved(result.net).res_ext_grid - solved(net).res_ext_grid).loc[0]
    assert result.compare().slack_error_mva == pytest.approx(np.hypot(*change))


def test_the_relief_that_a_cluster_needs_is_in_megawatts():
    """Bus 1 lacks 30 MW, and its own unit has become dearer than the relief."""
    net = priced_pocket()
    add_line(net, 1, far := pp.create_bus(net, 380.0), 1.0, np.nan)
    net.gen.loc[0, "bus"] = far
    result = ppr.DispatchClusterReduction(2).apply(net, study="dc_opf")
    dear = {("poly_cost", "cp1_eur_per_mw"): frame(1, 1e4)}
    assert result.dispatch_errors(dear).relief_mw.tolist() == pytest.approx([30])
