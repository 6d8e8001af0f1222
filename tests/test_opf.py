import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from judge import solved, through_json
from nets import add_line, bundled, feeder, graph_net, random_opf_net, seeds
from pandapower.auxiliary import OPFNotConverged

import pp_reduce as ppr

PREPROCESS = ppr.Chain([ppr.RadialReduction(), ppr.DegreeTwoReduction()], until_stable=True)
SERIES = ppr.DegreeTwoReduction(preserve_injectors=False)
REDUCTIONS = [
    PREPROCESS,
    ppr.Chain([ppr.RadialReduction(), SERIES], until_stable=True),
    ppr.KronReduction(),
    ppr.WardReduction(),
    ppr.InversionReduction(radial=False),
]
KA_PER_MW = 1 / (20 * np.sqrt(3))


def market(net, limits_mw, cheap_bus, cheap_max_mw=10.0):
    """Give the lines limits, the slack a price of 50, and one bus a generator with a price of 10."""
    net.line["max_i_ka"], net.line["max_loading_percent"] = np.array(limits_mw) * KA_PER_MW, 100.0
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -50.0, 50.0, -50.0, 50.0
    bounds = dict(min_p_mw=0, max_p_mw=cheap_max_mw, min_q_mvar=-1, max_q_mvar=1, controllable=True)
    pp.create_poly_cost(net, pp.create_sgen(net, cheap_bus, 0.0, **bounds), "sgen", 10)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    return net


def assert_same_optimum(net, result, study="dc_opf", gap=1e-7):
    assert solved(result.net, study).res_cost == pytest.approx(solved(net, study).res_cost, rel=gap)


def optimum_or_none(net, study):
    try:
        return solved(net, study)
    except OPFNotConverged:
        return None


@given(seeds, st.sampled_from(REDUCTIONS))
@example(5043, REDUCTIONS[3])  # a limit that binds with a small multiplier
@settings(max_examples=40)
def test_dc_optimum_flows_and_prices_are_the_same(seed, reduction):
    net, keep = random_opf_net(seed)
    full = optimum_or_none(net, "dc_opf")
    assume(full is not None and np.ptp(full.res_bus.lam_p) > 0.1)  # prices differ only where a limit binds
    result = reduction.apply(net, keep, study="dc_opf")
    expanded = result.expand()
    assert expanded.res_cost == pytest.approx(full.res_cost, rel=1e-6, abs=1e-5)
    np.testing.assert_allclose(expanded.res_line.p_from_mw, full.res_line.p_from_mw, atol=1e-3)
    np.testing.assert_allclose(expanded.res_bus.lam_p, full.res_bus.lam_p, atol=1e-2)
    assert result.net.poly_cost.equals(net.poly_cost)
    for table in ("gen", "sgen"):
        assert result.net[table].drop(columns=["bus"]).equals(net[table].drop(columns=["bus"]))


@given(seeds, st.sampled_from(REDUCTIONS))
@settings(max_examples=8)
def test_ac_optimum_is_close_and_breaks_no_limit_by_much(seed, reduction):
    net, keep = random_opf_net(seed)
    assume(optimum_or_none(net, "ac_opf") is not None)
    comparison = reduction.apply(net, keep, study="ac_opf").compare()
    assert abs(comparison.cost_gap) < 1e-2
    np.testing.assert_allclose(
        comparison.violations.value.astype(float), comparison.violations.limit.astype(float), 1e-2
    )


def test_a_generator_crosses_only_branches_that_cannot_bind():
    net = market(feeder(4, loads=[1]), [20, 3, 20], cheap_bus=3)
    result = ppr.RadialReduction().apply(net, study="dc_opf")
    assert result.net.sgen.bus.tolist() == [2] and "line 1 is kept" in result.protected[2]
    assert result.branch_map.limit.tolist() == ["kept", "kept", "redundant"]
    assert_same_optimum(net, result)


def test_a_merged_line_carries_the_limit_that_binds_first():
    net = market(feeder(4, loads=[]), [5, 3, 4], cheap_bus=3)
    line = PREPROCESS.apply(net, study="dc_opf", keep=[3]).net.line
    assert (line.max_i_ka * line.max_loading_percent / 100).tolist() == pytest.approx([3 * KA_PER_MW])


@pytest.mark.parametrize("slack_price", [50, 1])
def test_a_merged_limit_allows_for_moved_load_in_both_directions(slack_price):
    net = market(feeder(3, loads=[1, 1, 2, 2, 2, 2, 2, 2]), [3, 2.5], cheap_bus=2)
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = slack_price
    result = SERIES.apply(net, study="dc_opf")
    assert len(result.net.bus) == 2 and result.compare().violations.empty
    assert solved(through_json(result.net), "dc_opf").res_cost == pytest.approx(solved(net, "dc_opf").res_cost)


def test_parallel_branches_bind_where_the_first_does():
    net = feeder(3, loads=[])
    add_line(net, 2, 1, km=3.0)
    net = market(net, [9, 9, 1], cheap_bus=2)
    assert solved(SERIES.apply(net, study="dc_opf").net, "dc_opf").res_sgen.p_mw[0] == pytest.approx(4)


def test_a_branch_without_a_limit_gains_none():
    net = market(graph_net([(0, 1), (1, 2), (1, 3), (3, 4), (4, 5)], loads=[2, 3]), [0.1] * 5, cheap_bus=5)
    net.line["max_loading_percent"] = np.nan
    result = ppr.KronReduction().apply(net, study="dc_opf")
    assert len(result.net.bus) == 4 and result.net.line.max_loading_percent.isna().all()
    assert_same_optimum(net, result)


def test_limits_in_a_mesh_are_proven_redundant_kept_or_dropped_on_request():
    net = market(graph_net([(0, 1), (1, 2), (1, 3)], loads=[2]), [20, 20, 4], cheap_bus=3)
    assert "line 2 is kept" in ppr.KronReduction().apply(net, study="dc_opf").protected[1]
    dropped = ppr.KronReduction(drop_limits=True).apply(net, study="dc_opf")
    assert dropped.branch_map.limit.tolist() == ["redundant", "redundant", "dropped"]
    assert "1 branch limits were dropped" in dropped.notes[-1]
    comparison = dropped.compare()
    assert comparison.cost_gap < -0.1 and comparison.violations[["table", "index"]].to_numpy().tolist() == [["line", 2]]
    monitored = ppr.KronReduction(drop_limits=True).apply(net, keep_branches={"line": [2]}, study="dc_opf")
    assert_same_optimum(net, monitored)
    net.sgen["max_p_mw"] = 3.9
    assert len(ppr.KronReduction().apply(net, study="dc_opf").net.bus) == 3


@pytest.mark.parametrize("study", ["dc_opf", "ac_opf"])
@pytest.mark.parametrize("reduction", REDUCTIONS[:2] + REDUCTIONS[3:], ids=repr)
def test_an_infeasible_problem_stays_infeasible(reduction, study):
    net = market(feeder(4, loads=[3]), [9, 9, 0.3], cheap_bus=1)
    result = reduction.apply(net, keep=[1], study=study)
    assert optimum_or_none(result.net, study) is None
    with pytest.raises(ppr.ConvergenceError, match="OPF of the full net"):
        result.compare()


def test_compare_says_when_only_the_reduced_net_fails():
    result = PREPROCESS.apply(market(feeder(4), [9, 9, 9], cheap_bus=1), keep=[1], study="dc_opf")
    result.net.load["p_mw"] = 1000.0
    with pytest.raises(ppr.ConvergenceError, match="OPF of the reduced net"):
        result.compare()


def test_the_voltage_limit_of_a_spur_passes_to_its_feeding_bus():
    net = market(feeder(5, loads=[4] * 4), [30] * 4, cheap_bus=1)
    net.poly_cost["cp1_eur_per_mw"] = [50, 10]  # only the voltage limit can call the generator
    net.line.loc[0, "length_km"] = 10.0
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.995, 1.1
    full, result = solved(net, "ac_opf"), ppr.RadialReduction().apply(net, study="ac_opf")
    assert full.res_bus.vm_pu[4] == pytest.approx(0.995, abs=1e-5)
    assert result.net.bus.min_vm_pu[1] == pytest.approx(full.res_bus.vm_pu[1], abs=1e-5)
    assert_same_optimum(net, result, "ac_opf", gap=1e-3)
    np.testing.assert_allclose(result.expand().res_bus.lam_p, full.res_bus.lam_p, rtol=2e-2)


def test_an_ac_current_limit_passes_to_the_merged_line():
    net = market(feeder(4, loads=[]), [5, 3, 4], cheap_bus=3)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    result = ppr.DegreeTwoReduction().apply(net, study="ac_opf")
    assert len(result.net.bus) == 2 and result.compare().violations.empty
    assert_same_optimum(net, result, "ac_opf", gap=1e-4)
    net.bus.loc[1, "max_vm_pu"] = 1.001
    assert "voltage limits" in ppr.DegreeTwoReduction().apply(net, study="ac_opf").protected[1]


def test_piecewise_costs_and_flexible_loads_move_whole():
    net = market(feeder(4, loads=[]), [9, 9, 9], cheap_bus=1, cheap_max_mw=1)
    flexible = pp.create_load(net, 3, 1.0, min_p_mw=0.5, max_p_mw=2, controllable=True)
    pp.create_pwl_cost(net, flexible, "load", [[0, 2, -70]])
    result = ppr.InversionReduction().apply(net, keep=[1], study="dc_opf")
    assert result.net.load.bus.to_dict() == {flexible: 1} and len(result.net.pwl_cost) == 1
    assert_same_optimum(net, result)


def test_a_bundled_case():
    comparison = PREPROCESS.apply(bundled("case30"), study="ac_opf").compare()
    assert abs(comparison.cost_gap) < 1e-3


@pytest.mark.filterwarnings("ignore:.*ANGMIN")
@pytest.mark.parametrize(
    ("case", "study", "gap", "buses"), [("case1354_pegase", "dc_opf", 1e-6, 700), ("case118_ieee", "ac_opf", 1e-3, 117)]
)
def test_pglib_cases(case, study, gap, buses, data_dir):
    result = PREPROCESS.apply(ppr.read(data_dir / "matpower" / f"pglib_opf_{case}.m"), study=study)
    comparison = result.compare()
    assert len(result.net.bus) <= buses and abs(comparison.cost_gap) < gap
    assert comparison.violations.empty or study == "ac_opf"


def test_faulty_opf_data():
    net = market(feeder(3), [9, 9], cheap_bus=1)
    orphaned, crossed = copy.deepcopy(net), copy.deepcopy(net)
    orphaned.poly_cost.loc[0, "element"] = 5
    with pytest.raises(ppr.InputError, match=r"poly_cost \[0\]: these costs belong to sgen \[5\]"):
        PREPROCESS.apply(orphaned, study="dc_opf")
    crossed.sgen["min_p_mw"] = 11.0
    with pytest.raises(ppr.InputError, match=r"sgen \[0\]: min_p_mw is above max_p_mw"):
        PREPROCESS.apply(crossed, study="ac_opf")
    with pytest.raises(ppr.InputError, match="cannot serve study='dc_opf'"):
        ppr.ReiReduction().apply(net, [1], study="dc_opf")
