"""Cases that neither the generated nor the public nets hold. The simulator or a hand calculation is the judge."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import at_step, solved, voltage_error
from markets import add_line as add_tie
from markets import two_buses
from nets import add_line, add_trafo3w, bundled, empty, feeder, graph_net, market, shares
from pandapower.control import DiscreteTapControl

import pp_reduce as ppr


def test_the_factors_of_a_three_winding_transformer_give_the_flows_after_its_outage():
    net = empty()
    high, middle, low, far = (pp.create_bus(net, kv) for kv in (110, 20, 10, 20))
    pp.create_ext_grid(net, high)
    for at in (middle, far):
        add_trafo3w(net, high, at, low)
    add_line(net, middle, far)
    add_line(net, middle, far, km=3)
    pp.create_loads(net, [middle, low, far], [3.0, 2.0, 1.0])
    net.line["max_loading_percent"] = 1.0
    net.trafo3w["max_loading_percent"] = 100.0
    net.line["max_i_ka"] = 4.0
    run = ppr.run_opf(net, outages={"trafo3w": [0, 1], "line": [0]}, emergency_rating=0.01, overload_cost=1)
    rows = run.overloads.query("table == 'line'")
    assert set(rows.outage_table) == {"trafo3w", "line"}
    for row in rows.itertuples(index=False):
        after = solved(net, "dc")
        after[row.outage_table].loc[row.outage_index, "in_service"] = False
        assert row.p_mw == pytest.approx(solved(after, "dc").res_line.p_from_mw[row[rows.columns.get_loc("index")]])


def test_the_loading_error_of_an_impedance_refers_to_its_rating():
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)], loads=[1, 2, 3, 4])
    pp.create_impedance(net, 0, 1, 0.001, 0.002, 2.0)
    net.line["max_i_ka"] = 1e3
    outages = {"line": [0], "load": [0]}
    result = ppr.ContingencyReduction(outages=outages, max_loading_error_percent=50).apply(net, keep=[0, 1])
    errors = []
    for table, (index,) in outages.items():
        pair = [solved(one) for one in (net, result.net)]
        for one in pair:
            one[table].loc[index, "in_service"] = False
        amperes = [solved(one).res_impedance.loc[0, ["i_from_ka", "i_to_ka"]].max() for one in pair]
        errors.append(abs(amperes[0] - amperes[1]) * 3**0.5 * 20 / 2.0 * 100)
    assert max(errors) > 1e-5
    assert result.outages.loading_error_percent.max() == pytest.approx(max(errors), rel=2e-3)


def test_outages_that_say_nothing_are_listed_with_their_reason():
    net = graph_net([(0, 1), (1, 2), (2, 3), (2, 3), (3, 4)], loads=[2, 3, 4])
    net.line.loc[3, "in_service"] = False
    result = ppr.ContingencyReduction(0.01, outages={"line": [1, 2, 3]}).apply(net, keep=[2, 3])
    assert "out of service already" in " ".join(result.notes)


@pytest.mark.parametrize("source", ["gen", "ext_grid"])
def test_power_that_moves_beside_a_source_and_a_voltage_dependent_load(source):
    net = feeder(4, loads=[2, 3])
    net.ext_grid["vm_pu"] = 1.05
    bus = 0 if source == "ext_grid" else 1
    if source == "gen":
        pp.create_gen(net, bus, 0.1, 1.05)
    pp.create_load(net, bus, 1.0, 0.6, **shares(z=100))
    full, reduced = solved(net), solved(ppr.InversionReduction().apply(net, keep=[bus]).net)
    assert voltage_error(net, reduced) < 1e-8
    for table in ("res_ext_grid", "res_gen"):
        assert reduced[table][["p_mw", "q_mvar"]].to_numpy() == pytest.approx(full[table][["p_mw", "q_mvar"]], abs=1e-6)


def test_dropped_limits_name_the_buses_that_lose_them():
    net = bundled("case9")
    result = ppr.WardReduction(drop_limits=True).apply(net, keep=[0, 1, 2], study="ac_opf")
    assert result.net.bus.index.tolist() == [0, 1, 2]
    assert any("voltage limits of bus [3, 4, 5, 6, 7, 8] were dropped" in note for note in result.notes)


def test_a_moved_motor_follows_an_edit_of_the_row_that_holds_it():
    net = feeder(3, loads=[])
    pp.create_motor(net, 2, 0.4, 0.8)
    result = ppr.InversionReduction().apply(net, keep=[1])
    for table in ("load", "motor"):
        result.net[table]["scaling"] = 0.5
    assert result.expand().res_motor.p_mw[0] == pytest.approx(0.2)


def three_prices():
    """The unit at 80 stays off and the one at 10 runs in full, so both can be fixed."""
    net = two_buses(500.0)
    net.poly_cost["cp1_eur_per_mw"] = 20.0
    add_tie(net, 1, pp.create_bus(net, 380.0), 1.0, 900.0)
    pp.create_load(net, 2, 150.0)
    for price in (80.0, 10.0):
        pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=50.0), "gen", price)
    return net


@pytest.mark.parametrize(
    ("key", "index", "values"),
    [
        (("poly_cost", "cp1_eur_per_mw"), 1, [80.0, 90.0]),
        (("poly_cost", "cp0_eur"), 0, [0.0, 7.0]),
        (("line", "max_loading_percent"), 1, [100.0, 90.0]),
        (("bus", "max_vm_pu"), 2, [1.1, 1.05]),
    ],
)
def test_profiles_of_what_a_congestion_reduction_left_out_keep_the_cost(key, index, values):
    net, profiles = (
        three_prices(),
        {key: pd.DataFrame({index: values}), ("load", "p_mw"): pd.DataFrame({0: [150, 160]})},
    )
    result = ppr.CongestionReduction(fix_generators=True).apply(net, study="dc_opf")
    assert result.net.gen.empty
    cost = ppr.run_opf(result.net, profiles=result.map_profiles(profiles)).cost[1]
    assert cost == pytest.approx(50 * 10 + 110 * 20 + (7 if key[1] == "cp0_eur" else 0))


def test_a_new_price_of_a_unit_that_was_fixed_at_full_power_is_refused():
    result = ppr.CongestionReduction(fix_generators=True).apply(three_prices(), study="dc_opf")
    with pytest.raises(ppr.InputError, match=r"gen \[1\]: at step 1 it costs .* fixed at a cost of"):
        result.map_profiles({("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({2: [10.0, 11.0]})})


def test_a_cluster_that_cannot_serve_a_scenario_within_its_limits_and_one_with_other_ratings():
    net = two_buses(100.0)
    net.poly_cost["cp1_eur_per_mw"] = 20.0
    pp.create_load(net, 1, 150.0)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=500.0), "gen", 80.0)
    result = ppr.DispatchClusterReduction(2).apply(net, study="dc_opf")
    derated = {("line", "max_loading_percent"): pd.DataFrame({0: [100.0, 50.0]})}
    errors = result.dispatch_errors(derated)
    assert errors.cost_reduced.tolist() == pytest.approx([2000 + 4000, 1000 + 8000])
    assert solved(at_step(net, derated, 1), "dc_opf").res_cost == pytest.approx(errors.cost_full[1])


def test_zones_for_a_power_flow_are_fitted_to_the_mean_of_their_profiles():
    net = bundled("case9")
    net.bus["zone"] = list("abcaaccbb")
    loads = {("load", "p_mw"): pd.DataFrame(np.outer([0.5, 0.7, 0.9], net.load.p_mw))}
    result = ppr.ZonalReduction("zone", loads).apply(net, study="dc")
    full, zonal = solved(at_step(net, loads, 1), "dc"), solved(at_step(result.net, result.map_profiles(loads), 1), "dc")
    for tie in result.branch_map.query("fate == 'merged'").to_dict("records"):
        flow = tie["direction"] * full.res_line.p_from_mw[tie["index"]]
        assert zonal.res_trafo.p_hv_mw[tie["new_index"]] == pytest.approx(flow)


def test_a_three_winding_transformer_with_an_open_winding_can_split_the_net():
    net = empty()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_ext_grid(net, 0)
    add_trafo3w(net, 0, 1, 2)
    net.bus.loc[2, "in_service"] = False
    pp.create_load(net, 1, 3.0)
    with pytest.warns(RuntimeWarning, match=r"trafo3w \[0\] are left out, because each splits the net"):
        ppr.run_opf(net, outages="all")


@pytest.mark.filterwarnings("ignore:.*pandapower's OPF leaves these out")
def test_an_asymmetric_load_that_the_opf_leaves_out_breaks_no_limit():
    net = market(feeder(4, loads=[3]), [5.0] * 3, cheap_bus=3, cheap_max_mw=0.1)
    pp.create_asymmetric_load(net, 3, p_a_mw=9.0)
    assert ppr.DegreeTwoReduction().apply(net, study="dc_opf").compare().violations.empty


def test_a_slight_quadratic_cost_ends_a_trade_on_one_bus():
    """The load bids 30 - 0.02 P against an offer of 20, so it takes 500 MW."""
    net = two_buses()
    net.poly_cost["cp1_eur_per_mw"], net.sn_mva = 20.0, 1.0
    net.ext_grid[["min_p_mw", "max_p_mw"]] = np.nan
    pp.create_load(net, 1, 1.0)
    trader = pp.create_sgen(net, 0, 0.0, max_p_mw=0.0, min_q_mvar=0.0, max_q_mvar=0.0, controllable=True)
    pp.create_poly_cost(net, trader, "sgen", 30.0, cp2_eur_per_mw2=0.01)
    assert ppr.run_opf(net, study="ac_opf").dispatch["sgen", "p_mw"].iloc[0, 0] == pytest.approx(-500, rel=1e-3)


def test_of_two_tap_changers_only_the_one_outside_its_band_moves():
    net = empty()
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0)
    for low in (1, 2):
        pp.create_transformer(net, 0, low, "25 MVA 110/20 kV")
        pp.create_load(net, low, 1.0, 0.0)
    DiscreteTapControl(net, [0, 1], 0.98, 1.02)
    loads = {("load", "q_mvar"): pd.DataFrame({0: [0.0, 10.0]})}
    taps = ppr.RadialReduction().apply(net, keep=[1, 2]).with_profiles(loads).run_timeseries(solver="batch").tap_pos
    right = at_step(net, loads, 1)
    pp.runpp(right, run_control=True)
    assert taps["trafo"].loc[1].tolist() == right.trafo.tap_pos.tolist() and right.trafo.tap_pos[0] < 0
