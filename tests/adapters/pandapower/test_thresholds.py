"""Each warning, refusal and choice that depends on a size, just below that size and just above it."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved, voltage_error
from markets import add_line as add_tie
from markets import priced_pocket
from nets import add_trafo, feeder, graph_net, market

import pp_reduce as ppr
from pp_reduce.adapters.pandapower.analysis import expand
from pp_reduce.adapters.pandapower.analysis.violations import violations
from pp_reduce.adapters.pandapower.write import response, start_angles
from pp_reduce.core.opf.checks import POWER_TOLERANCE
from pp_reduce.studies.study import Study


@contextmanager
def warning(words, is_expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert sum(words in str(one.message) for one in caught) == is_expected, [str(one.message) for one in caught]


@pytest.mark.parametrize(("change", "is_other"), [(0.9e-5, False), (1.1e-5, True)])
@pytest.mark.parametrize("column", ["vm_pu", "va_degree"])
def test_stored_results_that_are_not_the_base_case(change, is_other, column):
    net = solved(feeder(3))
    net.res_bus.loc[2, column] += change if column == "vm_pu" else np.rad2deg(change)
    with warning("up to 1.1e-05 pu (bus 2)", is_other):
        ppr.InversionReduction().apply(net, [1])


@pytest.mark.parametrize("study", ["ac", "dc"])
def test_results_that_are_no_solution_of_their_net(study):
    result = ppr.InversionReduction().apply(feeder(4), [1, 2], study=study)
    net = solved(result.net, study)
    net.res_bus.loc[2, "va_degree"] += np.rad2deg(0.9e-4)
    assert len(result.expand(net).res_bus) == 4
    net.res_bus.loc[2, "va_degree"] += np.rad2deg(0.2e-4)
    with pytest.raises(ppr.InputError, match=r"bus \[2\].*no power flow solution"):
        result.expand(net)


@pytest.mark.parametrize(
    ("table", "column", "change", "words"),
    [
        ("load", "p_mw", 0.05, "do not fit its own tables"),
        ("line", "max_loading_percent", -0.25, "do not fit its own tables"),
        ("poly_cost", "cp0_eur", 1.5, "do not fit its own tables"),
        ("line", "max_loading_percent", 0.3, "allow a cheaper dispatch"),
    ],
)
def test_an_optimum_is_stale_once_an_edit_matters_by_a_thousandth(table, column, change, words):
    full = priced_pocket()
    add_tie(full, 1, pp.create_bus(full, 380.0), 1.0, np.nan)
    result = ppr.InversionReduction().apply(full, [0, 1], study="dc_opf")
    for factor in (0.9, 1.1):
        net = ppr.run_opf(result.net).net(0)
        net[table][column] += factor * change
        with warning(words, factor > 1):
            result.expand(net)


@pytest.mark.parametrize(("price", "is_fixed"), [(81.5, False), (81.7, True), (78.5, False), (78.4, True)])
def test_a_generator_is_fixed_only_two_percent_clear_of_its_price(price, is_fixed):
    net = priced_pocket(price)
    net.line["max_loading_percent"], net.gen["max_p_mw"] = np.nan, 10.0
    reduced = ppr.CongestionReduction(fix_generators=True).apply(net, [0, 1], study="dc_opf").net
    assert reduced.sgen.p_mw.tolist() == pytest.approx([10.0 * (price > 80)] * is_fixed)
    assert ppr.run_opf(reduced).cost[0] == pytest.approx(ppr.run_opf(net).cost[0])


@pytest.mark.parametrize("table", ["line", "trafo"])
def test_a_limit_below_one_percent_is_a_limit_and_a_negative_one_is_refused(table):
    net = priced_pocket()
    add_trafo(net, 1, pp.create_bus(net, 110.0))
    net[table]["max_loading_percent"] = 0.5
    assert ppr.run_opf(net).cost[0] == pytest.approx(4000 - 50 * (0.1 if table == "line" else 20))
    net[table]["max_loading_percent"] = -0.5
    with pytest.raises(ppr.InputError, match="max_loading_percent is negative"):
        ppr.run_opf(net)


def test_an_overload_of_a_twentieth_of_a_percent_is_named():
    result = ppr.ZonalReduction({0: "a", 1: "a"}).apply(priced_pocket(), study="dc_opf")
    for mw, is_over in ((30.0, False), (29.99, True)):
        result.net.gen["p_mw"] = mw
        with warning("overloads line 0", is_over):
            result.expand(solved(result.net, "dc"))


@pytest.mark.parametrize("study", ["ac", "dc"])
def test_a_branch_is_weak_beyond_its_impedance_on_100_mva_and_the_strongest_weak_one_holds_a_port(study):
    """The star becomes 0.875, 1.75 and 3.5 pu between the buses 1 and 2, 1 and 3, and 2 and 3."""
    net = graph_net([(0, 1), (1, 4), (2, 4), (3, 4)])
    net.sn_mva, net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = 7.0, 0.0, [1.0, 1.0, 2.0, 4.0]
    pp.create_load(net, 3, 0.07)
    for most, pairs in ((3.501, [[1, 2], [1, 3], [2, 3]]), (3.499, [[1, 2], [1, 3]]), (0.1, [[1, 2], [1, 3]])):
        result = ppr.WardReduction(max_impedance_pu=most).apply(net, [1, 2, 3], study=study)
        assert result.net.impedance[["from_bus", "to_bus"]].values.tolist() == pairs
        assert sum("out 1 equivalent branches, which carried up to 0.02 MVA" in one for one in result.notes) == (
            most < 3.5
        )
        assert voltage_error(net, result.net, study) < 1e-9


@pytest.mark.parametrize(
    ("factor", "words"), [(0.49, "wrongly by"), (0.51, None), (1.99, None), (2.01, "wrongly by"), (-0.3, "wrong sign")]
)
def test_a_response_is_wrong_beyond_a_factor_of_two(factor, words, monkeypatch):
    net = feeder(4)
    pp.create_gen(net, 3, 0.1)
    monkeypatch.setattr(response, "_worst_factor", lambda *_: factor)
    with warning(words or "answer a change", bool(words)):
        notes = " ".join(ppr.WardReduction().apply(net, [1]).notes)
    assert f"moves {factor:.2f} times as far as in the full net (error {abs(factor - 1):.0%})" in notes
    assert f"magnitude moves {factor:.2f} times as far (error {abs(factor - 1):.0%})" in notes
    assert "outside_shunts" not in notes


@pytest.mark.parametrize(("share", "is_collapsed"), [(0.09, True), (0.11, False)])
def test_a_removed_part_at_a_tenth_of_its_voltage_has_collapsed(share, is_collapsed, monkeypatch):
    net, size = feeder(2), np.array([1.0, 0.5])
    results = pd.DataFrame({"vm_pu": [1.0, 0.5 * share]})
    monkeypatch.setattr(expand, "power_flow_past_jumpers", lambda net, *_, **start: net.update(res_bus=results))
    if is_collapsed:
        with pytest.raises(ppr.ConvergenceError, match="collapsed"):
            expand._solve_near(net, None, size, size)
    else:
        expand._solve_near(net, None, size, size)
        assert net.res_bus is results


@pytest.mark.parametrize(("degrees", "is_corrected"), [(4.9, False), (5.1, True)])
def test_a_dc_start_is_corrected_beyond_five_degrees(degrees, is_corrected):
    full = feeder(3, loads=[1])
    net = ppr.WardReduction().apply(full, [2]).net
    start = solved(net, "dc").res_bus.va_degree.to_numpy()
    start_angles.correct_start_angles(net, full, np.exp(1j * np.deg2rad(start + np.array([0, degrees]))))
    assert solved(net, "dc").res_bus.va_degree[2] == pytest.approx(start[1] + degrees * is_corrected, abs=1e-3)
    assert voltage_error(full, net) < 1e-7


@pytest.mark.parametrize(("degrees", "trafos"), [(14.9, 0), (15.1, 1)])
@pytest.mark.parametrize("study", ["ac", "dc"])
def test_a_shift_needs_a_transformer_beyond_fifteen_degrees(degrees, trafos, study):
    net = feeder(3, loads=[])
    add_trafo(net, 2, low := pp.create_bus(net, 10.0), -degrees), pp.create_load(net, low, 0.3)
    reduced = ppr.WardReduction().apply(net, [1, low], study=study).net
    assert reduced.trafo.shift_degree.tolist() == pytest.approx([-degrees] * trafos)
    assert voltage_error(net, reduced, study) < 1e-8


@pytest.mark.parametrize(
    ("degrees", "shunts", "trafos"), [(29.5, "auto", 0), (30.5, "auto", 1), (30.5, "power", 1), (30.5, "admittance", 0)]
)
def test_an_angle_is_wide_beyond_thirty_degrees(degrees, shunts, trafos):
    net = graph_net([(0, 1), (1, 2), (2, 3)])
    net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = 0.0, [1e-3, 10, 10]
    pp.create_gens(net, [2, 3], [0.0, 40 * np.sin(np.deg2rad(degrees / 2))], 1.0)
    assert len(ppr.WardReduction(outside_shunts=shunts).apply(net, [1, 3]).net.trafo) == trafos


@pytest.mark.parametrize(("count", "name"), [(4, "REI load, areas 2 3 4 5"), (5, "REI load, 5 areas")])
def test_a_rei_bus_names_at_most_four_areas(count, name):
    net = graph_net([(0, 1), *((1, bus) for bus in range(2, 2 + count))], loads=range(2, 2 + count))
    net.bus["area"] = net.bus.index.astype(float)
    assert ppr.ReiReduction().apply(net, [1]).net.bus.name.iloc[-1] == name


@pytest.mark.parametrize(("count", "ending"), [(5, r"%\.$"), (6, r"%, and 1 more\.$")])
def test_at_most_five_overloads_are_named(count, ending):
    net = priced_pocket()
    for _ in range(count - 1):
        add_tie(net, 0, 1, 1.0, 5.0)
    net.line["max_i_ka"] = net.line.max_i_ka.min()
    with pytest.warns(RuntimeWarning, match=ending):
        ppr.ZonalReduction({0: "a", 1: "a"}).apply(net, study="dc_opf").expand()


def test_the_last_start_of_the_removed_part_is_the_guess_in_degrees(monkeypatch):
    net, starts = feeder(2), []

    def solve(net, *_, **start):
        starts.append(start)
        net.update(res_bus=pd.DataFrame({"vm_pu": [1.0, float(len(starts) == 3)]}))

    monkeypatch.setattr(expand, "power_flow_past_jumpers", solve)
    expand._solve_near(net, None, np.array([1.0, 0.9j]), np.array([1.0, 0.8]))
    assert [start["init_vm_pu"][1] for start in starts] == [0.8, 0.9, 0.9]
    assert starts[2]["init_va_degree"].tolist() == [0, 90]


def test_a_magnitude_alone_shows_that_results_are_no_solution():
    result = ppr.InversionReduction().apply(feeder(4), [1, 2])
    net = solved(result.net)
    net.res_bus.loc[2, "vm_pu"] += 1.1e-4
    with pytest.raises(ppr.InputError, match=r"bus \[2\].*no power flow solution"):
        result.expand(net)


@pytest.mark.parametrize(("study", "voltages"), [("dc", "power_flow"), ("ac", "nominal")])
def test_stored_results_do_not_matter_where_no_ac_base_case_is_solved(study, voltages):
    net = solved(feeder(3))
    net.load["p_mw"] *= 3
    with warning("res_bus", False), warning("up to", False):
        ppr.InversionReduction(voltages=voltages).apply(net, [1], study=study)


@pytest.mark.parametrize(("flow_limit", "vm_pu"), [("apparent_power", 1.05), ("current", 0.95)])
def test_an_ac_optimum_is_not_stale_because_the_other_kind_of_limit_allows_more(flow_limit, vm_pu):
    net = priced_pocket()
    net.ext_grid["vm_pu"] = vm_pu
    result = ppr.InversionReduction().apply(net, [0, 1], study="ac_opf")
    result.net.gen["max_p_mw"] = 90.0
    optimum = ppr.run_opf(result.net, study="ac_opf", flow_limit=flow_limit).net()
    with warning("cheaper dispatch", False):
        result.expand(optimum)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_dispatch_may_miss_a_bound_or_the_balance_by_the_tolerance_of_its_largest_load(factor):
    net, excess = priced_pocket(), factor * POWER_TOLERANCE * 50
    optimum = ppr.run_opf(net).net()
    net.ext_grid["max_p_mw"] = 20 - excess
    assert violations(net, Study.DC_OPF, optimum).quantity.tolist() == ["p_mw"] * (factor > 1)
    result = ppr.ZonalReduction({0: "a", 1: "b"}).apply(priced_pocket(), study="dc_opf")
    optimum = ppr.run_opf(result.net).net()
    optimum.res_ext_grid["p_mw"] += excess
    with warning("out of balance", factor > 1):
        result.expand(optimum)


def test_a_slight_overload_and_the_reactive_bound_of_a_held_generator_are_listed():
    net = priced_pocket()
    pp.create_gen(net, far := pp.create_bus(net, 380.0), 1.0, 1.001, controllable=False)
    add_tie(net, 1, far, 50.0, np.nan), pp.create_gen(net, far, 9.0, min_p_mw=5.0, in_service=False)
    net.gen.loc[0, ["min_q_mvar", "max_q_mvar"]] = -50.0, 50.0
    optimum = ppr.run_opf(net, study="ac_opf").net()
    net.line.loc[0, "max_loading_percent"], net.gen.loc[1, "max_q_mvar"] = 99.9, optimum.res_gen.q_mvar[1] - 1
    found = violations(net, Study.AC_OPF, optimum).iloc[:, :3]
    assert found.T.to_dict("list") == {0: ["line", 0, "loading_percent"], 1: ["gen", 1, "q_mvar"]}


@pytest.mark.parametrize(("count", "ending"), [(5, r"powers\. Reduce"), (6, r"powers; \.\.\.\. Reduce")])
def test_at_most_five_outdated_limits_are_named_and_none_after_an_edit_elsewhere(count, ending):
    net = market(feeder(count + 1, loads=[0, 1]), [9.0] * count, count, 1.0)
    result = ppr.DegreeTwoReduction(preserve_injectors=False).apply(net, study="dc_opf")
    result.net.load.loc[0, "p_mw"] = 0.6
    with warning("carried over", False):
        result.expand()
    result.net.load["scaling"] = 1.1
    with pytest.warns(RuntimeWarning, match=ending) as caught:
        result.expand()
    assert sum(str(one.message).count("carried over") for one in caught) == 5
