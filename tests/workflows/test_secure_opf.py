"""The N-1 secure DC OPF and its reduction: by hand, against an LP that holds every pair, and by rundcpp."""

import copy
import pickle
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import example, given, settings
from judge import at_step
from markets import add_line, meshed_market, priced_pocket, two_buses
from nets import add_trafo3w, bundled, feeder, market, seeds
from plain_lp import after_outage, branches, optimum, whole_outages

import pp_reduce as ppr

pytestmark = pytest.mark.filterwarnings("ignore:.*(pandapower's OPF|are left out):RuntimeWarning")
PAIR = ["table", "index", "outage_table", "outage_index"]


def corridor():
    """Two lines of 100 MW bring power at 30 to a load of 150 MW, beside which a gen costs 80."""
    net = two_buses(100.0)
    add_line(net, 0, 1, 1.0, 100.0)
    pp.create_load(net, 1, 150.0)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=200.0), "gen", 80.0)
    return net


def dispatched(net, dispatch):
    """A copy whose DC power flow has this dispatch, which is a row of each table of a run."""
    net = copy.deepcopy(net)
    for (table, column), frame in dispatch.items():
        if table != "ext_grid":
            net[table].loc[frame.columns, column] = frame.iloc[0]
    return net


def overloads_by_rundcpp(net, outages, factor):
    """The MW beyond the limit, by pair."""
    found = {}
    for outage in outages:
        pp.rundcpp(after := copy.deepcopy(after_outage(net, *outage)))
        for (table, index), *_, limit in branches(after):
            if (over := abs(after[f"res_{table}"].iloc[:, 0][index]) - factor * limit) > 1e-3:
                found[(table, index, *outage)] = over
    return found


def check_run(seed):
    net, given = meshed_market(seed)
    outages = whole_outages(net)
    right = optimum(net, outages=outages, **given)
    if right.status != "optimal":
        words = "no dispatch is secure" if optimum(net).status != "infeasible" else "infeasible"
        with pytest.raises(ppr.ConvergenceError, match=words if right.status == "infeasible" else "without end"):
            ppr.run_opf(net, outages="all", **given)
        return
    run = ppr.run_opf(net, outages="all", **given)
    assert run.cost[0] == pytest.approx(right.cost, rel=1e-7, abs=1e-4)
    assert sorted(run.outages[run.outages.left_out.isna()][["table", "index"]].itertuples(False)) == sorted(outages)
    if abs(right.cost) > 1e8:
        return
    bus = seed % len(net.bus)
    slopes = []
    for mw in (-0.01, 0.01):
        pp.create_load(other := copy.deepcopy(net), bus, mw)
        moved = optimum(other, outages=outages, **given)
        slopes.append((moved.cost - right.cost) / mw if moved.status == "optimal" else np.sign(mw) * np.inf)
    assert slopes[0] - 0.05 <= run.prices.at[0, bus] <= slopes[1] + 0.05
    if len(net.ext_grid) == 1 and net.dcline.empty:  # which a power flow dispatches by itself
        over = overloads_by_rundcpp(dispatched(net, run.dispatch), outages, given["emergency_rating"])
        assert over == pytest.approx(run.overloads.set_index(PAIR).overload_mw.to_dict(), abs=1e-4)


def check_reduction(seed):
    """Every optimum of the reduced net under the monitored pairs is one of the full net."""
    net, given = meshed_market(seed)
    outages = whole_outages(net)
    right = optimum(net, outages=outages, **given)
    if right.status != "optimal" or abs(right.cost) > 1e8:
        return
    result = ppr.CongestionReduction(outages="all", **given).apply(net, study="dc_opf")
    monitored = set(result.monitored[PAIR].itertuples(False, None))
    found = optimum(result.net, outages=sorted({pair[2:] for pair in monitored}), monitored=monitored, **given)
    assert found.cost == pytest.approx(right.cost, rel=1e-7, abs=1e-4)
    for name in [(table, index) for table in ("ext_grid", "gen") for index in net[table].query("in_service").index]:
        for sign in (1, -1):
            assert min(found.extreme(name, sign), 1e6) == pytest.approx(min(right.extreme(name, sign), 1e6), abs=1e-2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This is not")
        assert result.expand().res_cost == pytest.approx(right.cost, rel=1e-6, abs=1e-2)


@pytest.mark.slow
@given(seeds)
@settings(max_examples=6)
def test_the_optimum_is_that_of_an_lp_with_every_pair(seed):
    check_run(seed)


@pytest.mark.slow
@given(seeds)
@example(2)  # tied costs behind two parallel circuits
@settings(max_examples=3)
def test_the_monitored_pairs_give_the_same_optima(seed):
    check_reduction(seed)


def test_a_corridor_carries_what_one_line_can():
    run = ppr.run_opf(corridor(), outages="all", emergency_rating=1.2)
    assert run.cost[0] == pytest.approx(120 * 30 + 30 * 80) and run.prices.loc[0].tolist() == pytest.approx([30, 80])
    assert run.binding[PAIR].values.tolist() == [["line", 0, "line", 1], ["line", 1, "line", 0]]
    assert run.binding.limit.tolist() == pytest.approx([120, 120]) and run.binding.price.sum() == pytest.approx(50)
    assert run.overloads.empty and run.net().res_line.p_from_mw.tolist() == pytest.approx([60, 60])


def test_parallel_circuits_fail_one_at_a_time_and_a_column_rates_each():
    net = corridor()
    net.line = net.line[:1].assign(parallel=3, rate_b=60.0)
    run = ppr.run_opf(net, outages={"line": 0}, emergency_rating="rate_b")
    assert run.dispatch["gen", "p_mw"].at[0, 0] == pytest.approx(30)
    assert run.binding[[*PAIR, "limit", "price"]].values.tolist() == [
        ["line", 0, "line", 0, pytest.approx(120), pytest.approx(50)]
    ]


def test_an_empty_emergency_rating_is_the_normal_one_and_zero_is_none():
    net = corridor()
    net.line["rate_b"] = [0.0, np.nan]
    with (
        pytest.warns(RuntimeWarning, match=r"line \[1\]: rate_b is empty"),
        pytest.warns(match=r"line \[0\]: a rate_b of 0"),
    ):
        assert ppr.run_opf(net, outages={"line": [1]}, emergency_rating="rate_b").cost[0] == pytest.approx(150 * 30)
        assert ppr.run_opf(net, outages={"line": [0]}, emergency_rating="rate_b").cost[0] == pytest.approx(7000)


def test_each_pair_pays_for_its_overload_and_steps_survive_a_pickle():
    profiles = {("load", "p_mw"): pd.DataFrame({0: [150.0, 90.0, 230.0]}, ["a", "b", "c"])}
    run = pickle.loads(pickle.dumps(ppr.run_opf(corridor(), profiles=profiles, outages="all", overload_cost=10)))
    assert run.cost.tolist() == pytest.approx([4500 + 2 * 500, 2700, 6000 + 2400 + 2 * 1000])
    assert run.prices[1].tolist() == pytest.approx([50, 30, 80])
    assert run.overloads.step.tolist() == ["a", "a", "c", "c"]
    assert run.overloads.overload_mw.tolist() == pytest.approx([50, 50, 100, 100])
    assert run.binding.step.tolist() == ["c", "c"] and run.binding.outage_table.isna().all()


def test_a_profile_of_ratings_moves_the_emergency_limit():
    profiles = {("line", "max_loading_percent"): pd.DataFrame({0: [100.0, 70.0]})}
    run = ppr.run_opf(corridor(), profiles=profiles, outages="all", emergency_rating=1.1)
    assert run.dispatch["ext_grid", "p_mw"][0].tolist() == pytest.approx([110, 77])


def test_conflicts_are_named_and_the_other_steps_are_kept():
    profiles = {("gen", "max_p_mw"): pd.DataFrame({0: [200.0, 20.0]})}
    with pytest.raises(
        ppr.ConvergenceError, match=r"line . is 30 MW over its limit when line . fails.*overload_cost"
    ) as caught:
        ppr.run_opf(corridor(), profiles=profiles, outages="all")
    assert caught.value.completed.cost.tolist() == pytest.approx([7000])
    assert caught.value.conflicts[["step", "overload_mw"]].values.tolist() == [[1, pytest.approx(30)]] * 2


def test_outages_that_do_not_count_are_listed():
    net = corridor()
    spur = add_line(net, 1, pp.create_bus(net, 380.0), 1e-7, 10.0)
    net.line.loc[idle := add_line(net, 0, 1, 1.0, 10.0), "in_service"] = False
    with pytest.warns(RuntimeWarning, match=rf"line \[{spur}\] are left out, because each splits"):
        run = ppr.run_opf(net, outages={"line": [spur, idle]})
    assert run.outages.left_out.tolist() == ["splits the net", "carries no current already"]
    assert run.cost[0] == pytest.approx(4500) and "outages: 0 and 2 left out" in repr(run)


def test_a_three_winding_transformer_fails_whole():
    net = market(feeder(2, loads=[0, 0]), [90], cheap_bus=1)
    middle, low = pp.create_bus(net, 10.0), pp.create_bus(net, 0.4)
    add_trafo3w(net, 0, middle, low), add_trafo3w(net, 1, middle, low)
    net.trafo3w["max_loading_percent"] = 100.0
    rating = net.trafo3w.sn_mv_mva[0]
    pp.create_load(net, middle, 1.5 * rating)
    pp.create_poly_cost(net, gen := pp.create_gen(net, middle, 0.0, min_p_mw=0.0, max_p_mw=99.0), "gen", 900.0)
    run = ppr.run_opf(net, outages={"trafo3w": [0, 1]})
    assert run.dispatch["gen", "p_mw"].at[0, gen] == pytest.approx(0.5 * rating)
    result = ppr.CongestionReduction(outages={"trafo3w": [0, 1]}).apply(net, study="dc_opf")
    assert result.expand().res_cost == pytest.approx(run.cost[0])
    limits = result.monitored.query("index == 0").set_index("side").limit
    assert limits.to_dict() == pytest.approx({side: net.trafo3w[f"sn_{side}_mva"][0] for side in ("hv", "mv", "lv")})


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"outages": "all", "study": "ac_opf"}, "DC only"),
        ({"outages": "all", "solver": "pandapower"}, "knows no outages"),
        ({"outages": [0, 1]}, "map tables to indices"),
        ({"outages": {"gen": [0]}}, r"gen \[0\]: not a table of branches"),
        ({"outages": {"line": [7]}}, r"line \[7\]: not in the net"),
        ({"outages": "all", "emergency_rating": 0}, "positive number"),
        ({"outages": "all", "emergency_rating": "rate_b"}, "no column"),
        ({"outages": "all", "emergency_rating": "type"}, r"line \[0, 1\]: type is no rating"),
        ({"outages": "all", "overload_cost": -1}, "positive number"),
        ({"overload_cost": 100}, "overload_cost applies after an outage"),
        ({"emergency_rating": 1.2}, "emergency_rating applies after an outage"),
    ],
)
def test_bad_settings_are_refused(given, words):
    net = corridor()
    net.line["type"] = "ol"
    with pytest.raises(ppr.InputError, match=words):
        ppr.run_opf(net, **given)


@pytest.mark.slow
def test_a_pglib_case_is_secure_by_rundcpp_and_keeps_few_pairs(data_dir, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        net = ppr.read(data_dir / "matpower" / "pglib_opf_case118_ieee.m")
    given = {"outages": "all", "emergency_rating": 1.5}
    ppr.write(ppr.CongestionReduction(**given).apply(net, study="dc_opf"), tmp_path / "secure.ppr")
    result = ppr.read(tmp_path / "secure.ppr")
    assert len(result.monitored) < 15 and len(result.net.bus) < 70
    failing = result.monitored.groupby("outage_table").outage_index.agg(list).to_dict()
    run, reduced = ppr.run_opf(net, **given), ppr.run_opf(result.net, outages=failing, emergency_rating=1.5)
    assert [run.cost[0], reduced.cost[0]] == pytest.approx([96160.53] * 2, abs=0.01)
    assert not overloads_by_rundcpp(dispatched(net, reduced.dispatch), whole_outages(net)[::7], 1.5)
    np.testing.assert_allclose(result.expand().res_bus.lam_p, run.prices.loc[0], atol=1e-5)


@pytest.fixture(scope="module")
def secured():
    net = bundled("case30")
    return net, ppr.CongestionReduction(outages="all", emergency_rating=1.3).apply(net, study="dc_opf")


@pytest.mark.slow
def test_expand_takes_a_power_flow_at_the_users_dispatch_and_checks_all_pairs(secured):
    net, result = secured
    right = ppr.run_opf(net, outages="all", emergency_rating=1.3)
    pp.rundcpp(own := dispatched(result.net, right.dispatch))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        full = result.expand(own)
    assert full.res_cost == pytest.approx(right.cost[0]) and full.res_bus.lam_p.isna().all()
    np.testing.assert_allclose(full.res_line.p_from_mw, right.flows["line"].loc[0], atol=1e-5)
    own.gen["p_mw"] = [0.0, 50.0, 55.0, 30.0, 0.0]
    pp.rundcpp(own)
    with pytest.warns(RuntimeWarning, match=r"breaks its limit when line \d+ fails"):
        result.expand(own)


def test_a_plain_opf_of_the_reduced_net_is_found_out():
    result = ppr.CongestionReduction(outages="all").apply(corridor(), study="dc_opf")
    assert result.monitored[[*PAIR, "limit"]].round(9).values.tolist() == [
        ["line", 0, "line", 1, 100],
        ["line", 1, "line", 0, 100],
    ]
    comparison = result.compare()
    assert comparison.cost_gap == pytest.approx(0, abs=1e-9) and comparison.violations.empty
    pp.rundcopp(result.net)
    with pytest.warns(RuntimeWarning, match="line 0 breaks its limit when line 1 fails, which the reduction kept"):
        result.expand(result.net)


@pytest.mark.slow
def test_profiles_that_need_another_pair_are_refused_until_they_are_scenarios():
    net = corridor()
    net.load["p_mw"] = 50.0
    profiles = {("load", "p_mw"): pd.DataFrame({0: [60.0, 150.0]})}
    with pytest.raises(ppr.InputError, match=r"at step 1 the optimum depends on its limit when line . fails"):
        ppr.CongestionReduction(outages="all").apply(net, study="dc_opf").map_profiles(profiles)
    result = ppr.CongestionReduction(profiles, outages="all").apply(net, study="dc_opf")
    assert ppr.run_opf(at_step(result.net, result.map_profiles(profiles), 1), outages="all").cost[0] == pytest.approx(
        7000
    )


@pytest.mark.slow
def test_quadratic_costs_with_hundreds_of_overloads_are_solved_from_few_rows(monkeypatch):
    given = {"outages": "all", "emergency_rating": 0.35, "overload_cost": 0.5}
    run = ppr.run_opf(bundled("case30"), **given)
    monkeypatch.setattr("pp_reduce.core.opf.dc_solver.by_few_rows", lambda *_: None)
    whole = ppr.run_opf(bundled("case30"), **given)
    assert len(run.overloads) > 200 and run.cost[0] == pytest.approx(whole.cost[0], rel=1e-8)
    np.testing.assert_allclose(run.prices, whole.prices, atol=1e-3)


def test_the_plot_joins_outages_to_branches_and_leaves_out_the_small_ones():
    run = ppr.run_opf(bundled("case30"), outages="all", emergency_rating=0.3, overload_cost=1.0)
    ax = ppr.plotting.plot_binding_outages(run)
    assert sum(len(lines.get_segments()) for lines in ax.collections) == 24 and "largest 24 of" in ax.get_title()
    worst = run.overloads.loc[run.overloads.overload_mw.idxmax()]
    assert {f"line {worst.outage_index}", f"line {worst['index']}: {worst.overload_mw:.4g} MW over"} <= {
        text.get_text() for text in ax.texts
    }


def test_the_price_of_a_pair_is_for_one_megawatt_on_any_base():
    net = priced_pocket()
    add_line(net, 0, 1, 1.0, 90.0)
    assert ppr.run_opf(net, outages="all").binding.price.tolist() == pytest.approx([80 - 30])
