"""What an OPF makes of profiles and tables, before anything is solved."""

import warnings
from dataclasses import fields

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import at_step, solved
from markets import add_line as add_tie
from markets import priced_pocket, two_buses
from nets import add_trafo, add_trafo3w, feeder, frame

import pp_reduce as ppr
from pp_reduce.adapters.pandapower.analysis.misreadings import misreadings_of, net_as_stated
from pp_reduce.adapters.pandapower.analysis.opf_case import OpfCase
from pp_reduce.adapters.pandapower.analysis.screening import optima
from pp_reduce.adapters.pandapower.analysis.violations import with_dispatch
from pp_reduce.studies.security import Security
from pp_reduce.studies.study import Study

BOUNDS = {"min_p_mw": 0.1, "max_p_mw": 2.0, "min_q_mvar": -0.5, "max_q_mvar": 0.7}


@pytest.fixture(scope="module")
def town():
    """Row 0 of each table of devices is dispatched, and row 1 is not."""
    net = feeder(6, loads=[])
    net.sn_mva, (low, middle, lowest) = 7.0, pp.create_buses(net, 3, [10.0, 15.0, 10.0])
    add_trafo(net, 4, low), add_trafo3w(net, 5, middle, lowest)
    for controllable in (True, False):
        pp.create_gen(net, 2 - controllable, 0.3, 1.01, controllable=controllable, **BOUNDS)
        pp.create_sgen(net, 3, 0.4, 0.1, controllable=controllable, **BOUNDS)
        pp.create_load(net, low, 0.6, 0.2, controllable=controllable, **BOUNDS)
        pp.create_storage(net, middle, 0.2, 1.0, 0.1, controllable=controllable, **BOUNDS)
    pp.create_dcline(net, 3, 4, 0.1, 0.0, 0.0, 1.0, 1.0, max_p_mw=0.5)
    net.dcline[["min_q_from_mvar", "min_q_to_mvar", "max_q_from_mvar", "max_q_to_mvar"]] = -1.0, -1.0, 1.0, 1.0
    pp.create_poly_costs(net, [0] * 5, ["ext_grid", "gen", "sgen", "load", "storage"], [50, 10, 20, -60, -5])
    net.ext_grid[list(BOUNDS)], net.bus[["min_vm_pu", "max_vm_pu"]] = list(BOUNDS.values()), (0.9, 1.1)
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = 80.0
    net.line["df"] = net.trafo["df"] = 0.9
    return net


DISPATCHED = ("ext_grid", "gen", "sgen", "load", "storage")
STEP = {
    **{(table, column, 0): 1.5 * value for table in DISPATCHED for column, value in BOUNDS.items()},
    **{(table, "p_mw", 1): 2.5 for table in DISPATCHED[1:]},
    **{(table, "q_mvar", 1): -0.6 for table in DISPATCHED[2:]},
    **{(table, "scaling", 1): 0.5 for table in DISPATCHED[1:]},
    **{(table, "max_loading_percent", 0): 60.0 for table in ("line", "trafo", "trafo3w")},
    **{("poly_cost", name, 1): 3.0 for name in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")},
    **{("poly_cost", name, 3): 2.0 for name in ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")},
    ("line", "max_i_ka", 1): 0.1,
    ("line", "df", 2): 0.5,
    ("trafo", "df", 0): 0.6,
    ("bus", "min_vm_pu", 1): 0.95,
    ("bus", "max_vm_pu", 6): 1.02,
    ("dcline", "max_p_mw", 0): 0.25,
}


def case_of(net, study, profiles=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RuntimeWarning)
        return OpfCase(net, Study(study), profiles), [str(one.message) for one in caught]


@pytest.mark.parametrize("study", ["ac_opf", "dc_opf"])
def test_a_step_of_profiles_is_the_problem_of_a_net_with_these_values(town, study):
    profiles = {(table, column): pd.DataFrame({row: [value]}) for (table, column, row), value in STEP.items()}
    (stepped, said), (edited, _) = case_of(town, study, profiles), case_of(at_step(town, profiles, 0), study)
    found, expected = stepped.at(0), edited.at(0)
    for name in {field.name for field in fields(found)} - {"costs", "voltage_limits" if study == "dc_opf" else ""}:
        one, other = (getattr(step, name) for step in (found, expected))
        np.testing.assert_allclose(*((one, other) if study == "ac_opf" else (one.real, other.real)), err_msg=name)
    np.testing.assert_allclose(found.costs.polynomial, expected.costs.polynomial)
    assert len(said) == 1 and said[0].startswith("sgen [1]: the fixed p_mw lies beyond")


def test_the_bounds_and_voltages_of_a_net_by_hand(town):
    case, said = case_of(town, "ac_opf")
    step, place = case.at(0), case.variables.find(np.array(["gen", "gen", "load"]), np.array([0, 1, 0]))
    np.testing.assert_allclose(7 * step.lowest[:, place], [[0.1, 0.3, -2], [-0.5, -0.5, -0.7]])
    np.testing.assert_allclose(7 * step.highest[:, place], [[2, 0.3, -0.1], [0.7, 0.7, 0.5]])
    np.testing.assert_allclose(step.voltage_limits[case.network.bus_node[:3]], [[1, 1], [0.9, 1.1], [1.01, 1.01]])
    assert 7 * step.demand.sum() == pytest.approx(0.4 + 0.2j) and not said


def edited(net, cells):
    net = at_step(net, {}, 0)
    for (table, column, row), value in cells.items():
        net[table].loc[row, column] = value
    return net


@pytest.mark.parametrize(
    ("cells", "in_ac", "in_dc"),
    [
        ({("poly_cost", "cp2_eur_per_mw2", 1): 1.0}, [], []),
        ({("poly_cost", "cp2_eur_per_mw2", 3): 1.0}, [("poly_cost", 3)], [("poly_cost", 3)]),
        ({("poly_cost", "cq2_eur_per_mvar2", 4): 1.0}, [("poly_cost", 4)], []),
        ({("poly_cost", "cp2_eur_per_mw2", 3): np.nan, ("poly_cost", "cq2_eur_per_mvar2", 3): np.nan}, [], []),
        ({("gen", "in_service", 0): False}, [("poly_cost", 1)], [("poly_cost", 1)]),
        ({("sgen", "in_service", 0): False}, [], []),
        ({("gen", "scaling", 0): 0.5}, [], []),
        ({("gen", "scaling", 1): 0.5}, [("gen", 1)], [("gen", 1)]),
        ({("dcline", "loss_percent", 0): 1.0}, [("dcline", 0)], [("dcline", 0)]),
        ({("dcline", "loss_mw", 0): 0.01}, [("dcline", 0)], [("dcline", 0)]),
        ({("gen", "max_vm_pu", 0): 1.05}, [("gen", 1)], []),
    ],
)
def test_only_the_rows_that_pandapower_misreads_are_listed(town, cells, in_ac, in_dc):
    for study, expected in ((Study.AC_OPF, in_ac), (Study.DC_OPF, in_dc)):
        assert [(one.table, *one.rows) for one in misreadings_of(edited(town, cells), study)] == expected


@pytest.mark.parametrize(
    ("table", "kind", "slopes", "column", "in_ac", "in_dc"),
    [
        ("sgen", "p", (1, 2), "cp1_eur_per_mw", [], []),
        ("load", "p", (1, 1), "cp1_eur_per_mw", [], []),
        ("load", "p", (-2, -1), "cp1_eur_per_mw", ["pwl_cost"], ["pwl_cost"]),
        ("sgen", "q", (1, 2), "cp1_eur_per_mw", ["pwl_cost"], []),
        ("sgen", "p", (1, 2), "cp2_eur_per_mw2", ["poly_cost"], ["poly_cost"]),
        ("sgen", "p", (1, 2), "cq2_eur_per_mvar2", ["poly_cost"], ["poly_cost"]),
        ("sgen", "p", (1, 2), "cq1_eur_per_mvar", ["poly_cost"], []),
    ],
)
def test_the_same_beside_a_piecewise_cost(town, table, kind, slopes, column, in_ac, in_dc):
    net = edited(town, {("poly_cost", column, 0): 1.0})
    net.poly_cost = net.poly_cost.iloc[:2]
    pp.create_pwl_cost(net, 0, table, [[0, 1, slopes[0]], [1, 2, slopes[1]]], kind)
    for study, expected in ((Study.AC_OPF, in_ac), (Study.DC_OPF, in_dc)):
        assert [one.table for one in misreadings_of(net, study)] == expected


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({("dcline", "p_mw", 0): 0.0}, "dcline [0]: with p_mw=0"),
        ({("dcline", "p_mw", 0): 0.0, ("dcline", "in_service", 0): False}, None),
        ({("sgen", "p_mw", 1): 2.001}, "sgen [1]: the fixed p_mw"),
        ({("sgen", "p_mw", 1): 3.0, ("sgen", "in_service", 1): False}, None),
        ({("trafo", "in_service", 0): False, ("load", "scaling", 1): 0.5}, "bus [6], so 0.9 MW"),
    ],
)
def test_a_warning_names_the_rows_that_count(town, cells, words):
    said = [text for text in case_of(edited(town, cells), "dc_opf")[1] if "_cost" not in text]
    assert [words in text for text in said] == [True] * bool(words)


def test_a_dropped_limit_leaves_an_impedance_and_a_fixed_storage_as_they_were():
    net = feeder(3, loads=[2])
    net.sn_mva, net.load["controllable"] = 7.0, False
    pp.create_impedance(net, 0, 2, 0.01, 0.02, 30.0, gf_pu=1e-3, bf_pu=2e-3, gt_pu=3e-3, bt_pu=4e-3)
    pp.create_storage(net, 1, 0.0, 1.0, scaling=0.5, controllable=True, **BOUNDS)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "storage"], [10, -30], cp0_eur=[1, 2])
    reduced = ppr.CongestionReduction(fix_generators=True).apply(net, [0, 1, 2], study="dc_opf").net
    assert reduced.storage[["p_mw", "scaling", "controllable"]].values.tolist() == [[pytest.approx(2), 1, False]]
    assert reduced.poly_cost.cp0_eur.tolist() == pytest.approx([1 + 2 - 60]) and reduced.impedance.sn_mva[0] > 1e5
    net.storage[["p_mw", "q_mvar", "scaling"]] = reduced.storage[["p_mw", "q_mvar", "scaling"]]
    np.testing.assert_allclose(solved(reduced).res_impedance, solved(net).res_impedance, atol=1e-6)


def test_another_solver_gets_a_net_that_it_reads_as_the_tables_state(town):
    cells = {("gen", "scaling", 1): 0.5, ("gen", "max_vm_pu", 0): 1.2, ("gen", "min_vm_pu", 0): 0.95}
    net = edited(town, {**cells, ("dcline", "loss_percent", 0): 20.0, ("dcline", "loss_mw", 0): 0.07})
    net.poly_cost = net.poly_cost.iloc[2:3].assign(element=1)  # of a device that is not dispatched
    stated = net_as_stated(net, case_of(net, "ac_opf")[0].variables, dc=False, for_pandapower=True)
    gen = stated.gen[["p_mw", "scaling", "min_vm_pu", "max_vm_pu"]]
    np.testing.assert_allclose(gen, [[0.3, 1, 0.95, 1.1], [0.15, 1, 0.9, 1.1]])
    np.testing.assert_allclose(stated.dcline[["loss_percent", "loss_mw"]], [[25, 0.01 / 0.8]])
    assert stated.poly_cost.et.tolist() == ["ext_grid"] and not stated.poly_cost.filter(like="_eur").any(axis=None)


@pytest.mark.parametrize(("slack", "angle"), [(True, 0.0), (False, 3.0)])
def test_the_set_points_of_a_power_flow_at_a_dispatch(town, slack, angle):
    net = edited(town, {("gen", "slack", 0): True, ("sgen", "scaling", 0): 0.5})
    optimum = solved(town)
    optimum.res_bus.loc[[0, 1], ["vm_pu", "va_degree"]] = [[1.03, 7.0], [1.04, angle]]
    optimum.res_sgen.loc[0], optimum.res_gen.loc[0, "p_mw"] = (0.9, -0.2), 1.1
    found = with_dispatch(net, Study.AC_OPF, optimum)
    assert found.sgen[["p_mw", "q_mvar", "scaling"]].values.tolist() == [[0.9, -0.2, 1], [0.4, 0.1, 1]]
    assert found.gen.loc[0, ["p_mw", "vm_pu", "slack"]].tolist() == [1.1, 1.04, slack]
    assert found.ext_grid.loc[0, ["vm_pu", "va_degree"]].tolist() == [1.03, 7]
    assert with_dispatch(net, Study.DC_OPF, optimum).gen.vm_pu.tolist() == [1, 1]


@pytest.mark.parametrize(("mw", "losses"), [(0.0, [-20, 0.01]), (-0.1, [-20, 0.01]), (0.1, [25, 0.0125])])
def test_the_losses_of_a_link_are_restated_for_pandapower_by_its_direction(town, mw, losses):
    net = edited(town, {("dcline", "p_mw", 0): mw, ("dcline", "loss_percent", 0): 20.0, ("dcline", "loss_mw", 0): 0.07})
    stated = net_as_stated(net, case_of(net, "dc_opf")[0].variables, dc=True, for_pandapower=True)
    np.testing.assert_allclose(stated.dcline[["loss_percent", "loss_mw"]], [losses])


def test_the_flow_of_a_three_winding_transformer_is_that_at_its_high_side(town):
    run = ppr.run_opf(town)
    assert run.flows["trafo3w", 0][0] == pytest.approx(run.net().res_trafo3w.p_hv_mw[0]) != 0


def test_a_device_without_results_has_no_power_in_the_power_flow_at_a_dispatch(town):
    optimum = solved(town)
    optimum.res_dcline[["p_from_mw", "p_to_mw"]] = optimum.res_sgen[["p_mw", "q_mvar"]] = np.nan
    found = with_dispatch(town, Study.AC_OPF, optimum)
    assert found.dcline.loc[0, ["p_mw", "loss_mw"]].tolist() == found.sgen.loc[0, ["p_mw", "q_mvar"]].tolist() == [0, 0]


def test_an_idle_slack_frees_only_its_own_voltage_for_another_solver(town):
    net = edited(town, {})
    net.ext_grid.index, net.poly_cost.loc[0, "element"] = [7], 7
    pp.create_ext_grid(net, 5, index=1, **BOUNDS)
    case = case_of(net, "ac_opf", {("ext_grid", "in_service"): pd.DataFrame({7: [False]})})[0]
    slacks = case.net_for_solver(0, None).ext_grid
    assert slacks[["in_service", "controllable", "max_p_mw"]].values.tolist() == [[True, True, 0], [True, False, 2]]


def test_the_optimum_that_a_solved_net_holds_is_read_back(town):
    net = edited(town, {("poly_cost", "cq2_eur_per_mvar2", 0): 9.0})
    pp.create_xward(net, 5, 0.1, 0.0, 0.0, 0.0, 1.0, 40.0, 1.0), pp.create_xward(net, 4, 0, 0, 0, 0, 1, 1, 1, False)
    net.ext_grid[["va_degree", "controllable"]], net.gen["controllable"] = (20.0, True), True
    case = case_of(net, "ac_opf")[0]
    _, step, optimum = next(optima(case, "net"))
    found = case.optimum_in(case.solved_net(0, optimum), step)
    nodes = case.network.bus_node
    np.testing.assert_allclose(found.price[nodes], optimum.price[nodes], atol=1e-6)
    for name in ("cost", "power", "voltage", "flow"):
        np.testing.assert_allclose(getattr(found, name), getattr(optimum, name), atol=1e-6, err_msg=name)


def test_the_cost_that_is_read_back_holds_the_price_of_overloads():
    """After an outage, the other line carries 50 MW against its limit of 40."""
    net = two_buses(40.0, sn_mva=7.0)
    add_tie(net, 0, 1, 1.0, 40.0), pp.create_load(net, 1, 50.0)
    found = ppr.run_opf(net, outages="all", overload_cost=3.0).net()
    case = OpfCase(net, Study.DC_OPF, security=Security("all", overload_cost=3.0))
    assert case.optimum_in(found, case.at(0)).cost == pytest.approx(50 * 30 + 2 * 10 * 3)


def test_in_ac_only_a_generator_that_holds_no_voltage_is_fixed():
    net = two_buses()
    pp.create_load(net, 1, 100.0)
    for bus, controllable in ((1, True), (0, False)):
        bounds = {"min_p_mw": 0.0, "max_p_mw": 20.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
        pp.create_poly_cost(net, pp.create_gen(net, bus, 5.0, controllable=controllable, **bounds), "gen", 1.0)
    assert ppr.CongestionReduction(fix_generators=True).apply(net, study="ac_opf").net.gen.index.tolist() == [1]


def test_pandapower_misplaces_the_cost_of_a_link_beside_generators_with_other_indices(town):
    net = edited(town, {("poly_cost", "element", 1): 4})
    net.gen.index = [4, 5]
    row = pp.create_poly_cost(net, 0, "dcline", 1.0)
    assert [(one.table, *one.rows) for one in misreadings_of(net, Study.DC_OPF)] == [("poly_cost", row)]


@pytest.mark.parametrize("mw", [0.1, 0.0, -0.1])
def test_a_profile_of_the_capacity_of_a_link_keeps_its_direction(town, mw):
    net, profiles = edited(town, {("dcline", "p_mw", 0): mw}), {("dcline", "max_p_mw"): pd.DataFrame({0: [0.25]})}
    found, expected = (
        case_of(*one)[0].at(0) for one in ((net, "dc_opf", profiles), (at_step(net, profiles, 0), "dc_opf"))
    )
    np.testing.assert_allclose([found.lowest[0], found.highest[0]], [expected.lowest[0], expected.highest[0]])


def test_a_net_for_another_solver_keeps_what_needs_no_change(town):
    net = edited(town, {("gen", "scaling", 0): 0.5, ("gen", "max_vm_pu", 0): 1.2, ("gen", "min_vm_pu", 0): 0.95})
    net.gen, net.bus[["min_vm_pu", "max_vm_pu"]] = net.gen.drop(columns="controllable"), np.nan
    pp.create_dcline(net, 2, 4, 0.1, 0.0, 0.0, 1.0, 1.0, max_p_mw=0.5, in_service=False)
    pp.create_poly_costs(net, [0, 1], "dcline", 1.0)
    stated = net_as_stated(net, case_of(net, "dc_opf")[0].variables, dc=True, for_pandapower=True)
    gen = stated.gen[["p_mw", "scaling", "min_vm_pu", "max_vm_pu"]]
    np.testing.assert_allclose(gen, [[0.3, 0.5, 0.95, 1.2], [0.3, 1, 0, 2]])
    assert stated.poly_cost.query("et == 'dcline'").element.tolist() == stated.dcline.index.tolist() == [0]


def test_the_voltage_limits_of_a_generator_tighten_those_of_its_bus(town):
    case = case_of(edited(town, {("gen", "min_vm_pu", 0): 0.97, ("gen", "max_vm_pu", 0): 1.03}), "ac_opf")[0]
    assert case.at(0).voltage_limits[case.network.bus_node[1]].tolist() == [0.97, 1.03]


def test_a_power_flow_at_a_dispatch_takes_the_voltage_of_an_xward_and_no_asymmetric_device(town):
    net = edited(town, {})
    pp.create_asymmetric_load(net, 1, 0.1), pp.create_xward(net, 5, 0.1, 0.0, 0.0, 0.0, 1.0, 40.0, 1.01)
    optimum = solved(net)
    optimum.res_xward["vm_internal_pu"] = 1.03
    assert [with_dispatch(net, study, optimum).xward.vm_pu[0] for study in (Study.AC_OPF, Study.DC_OPF)] == [1.03, 1]
    assert solved(with_dispatch(net, Study.DC_OPF, solved(town)), "dc").res_asymmetric_load.p_mw.tolist() == [0]


def test_an_impedance_whose_limit_binds_stays_as_it_is():
    net = priced_pocket()
    net.line["max_loading_percent"] = np.nan
    pp.create_impedance(net, 0, 1, 0.0, 1e-5, 5.0)
    reduced = ppr.CongestionReduction().apply(net, study="dc_opf").net
    assert reduced.impedance[["xft_pu", "sn_mva"]].values.tolist() == [[1e-5, 5]]


def test_a_link_holds_the_voltages_of_the_optimum_in_a_power_flow(town):
    optimum = solved(town)
    optimum.res_bus.loc[[3, 4], "vm_pu"] = 1.02, 1.03
    assert with_dispatch(town, Study.AC_OPF, optimum).dcline[["vm_from_pu", "vm_to_pu"]].values.tolist() == [
        [1.02, 1.03]
    ]


def test_a_generator_without_the_column_controllable_is_dispatched(town):
    net = edited(town, {})
    net.gen = net.gen.drop(columns="controllable")
    case = case_of(net, "dc_opf")[0]
    np.testing.assert_allclose(7 * case.at(0).highest[0, case.variables.table == "gen"], [2, 2])


@pytest.mark.parametrize("value", [0.0, 1e5, 0.3])
def test_only_a_profile_that_means_a_limit_is_said_to_have_no_effect(town, value):
    net, profiles = edited(town, {("line", "max_loading_percent", 0): np.nan}), {("line", "max_i_ka"): frame(0, value)}
    assert sum("has no effect" in text for text in case_of(net, "dc_opf", profiles)[1]) == (value == 0.3)


@pytest.mark.parametrize(
    ("column", "bus", "limit", "is_named"),
    [
        ("min_vm_pu", 5, 0.95, True),
        ("min_vm_pu", 5, 0.85, False),
        ("max_vm_pu", 5, 1.05, True),
        ("max_vm_pu", 5, 1.15, False),
        ("min_vm_pu", 0, 1.05, False),  # the slack holds its bus below this
    ],
)
def test_only_a_tighter_voltage_limit_behind_a_closed_switch_is_named(town, column, bus, limit, is_named):
    net = edited(town, {("bus", column, bus): limit})
    pp.create_switch(net, 5, pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1), "b")
    assert sum("closed switches join" in text for text in case_of(net, "ac_opf")[1]) == is_named


def test_pandapower_reads_a_constant_loss_rightly_on_one_mva_and_the_reactive_cost_of_a_link(town):
    net = edited(town, {("dcline", "loss_mw", 0): 0.01})
    net.sn_mva = 1.0
    pp.create_poly_cost(net, 0, "dcline", 1.0, cq2_eur_per_mvar2=1.0)
    assert not misreadings_of(net, Study.AC_OPF)


@pytest.mark.parametrize("study", ["dc_opf", "ac_opf"])
def test_a_slack_behind_a_vector_group_holds_its_own_angle(study):
    net = feeder(2, loads=[0])
    add_trafo(net, 1, low := pp.create_bus(net, 10.0), 150)
    net.ext_grid[["bus", "va_degree"]] = low, 20.0
    found = ppr.run_opf(net, study=study).net()
    assert found.OPF_converged
    np.testing.assert_allclose(found.res_bus.va_degree, solved(net, study[:2]).res_bus.va_degree, atol=1e-5)


@pytest.mark.parametrize("peak", [0, 4, 8])
def test_the_typical_power_is_sampled_from_the_first_step_to_the_last(peak):
    profiles = {("load", "p_mw"): frame(0, *np.where(np.arange(9) == peak, 60.0, 10.0))}
    assert 7 * case_of(priced_pocket(), "dc_opf", profiles)[0].problem.typical_power == pytest.approx(60)


@pytest.mark.parametrize(("label", "name"), [(None, "the profiles has"), ("winter", "the profiles 'winter' has")])
def test_profiles_without_an_optimum_are_named_by_their_label(label, name):
    profiles = {("load", "p_mw"): frame(0, 900.0)}
    with pytest.raises(ppr.ConvergenceError, match=f"step 0 of {name}"):
        ppr.CongestionReduction({label: profiles} if label else profiles).apply(priced_pocket(), study="dc_opf")


def test_a_slack_without_a_cost_gets_only_that_of_the_fixed_devices():
    net = two_buses(20.0)
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_load(net, 1, 50.0)
    for price, most in ((80.0, 100.0), (5.0, 10.0)):
        pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=most), "gen", price)
    costs = ppr.CongestionReduction(fix_generators=True).apply(net, study="dc_opf").net.poly_cost.set_index("et")
    np.testing.assert_allclose(costs.loc[["ext_grid", "gen"], ["cp0_eur", "cp1_eur_per_mw"]], [[50, 0], [0, 80]])


def test_a_voltage_limit_that_never_binds_becomes_pandapowers_own_default():
    net = priced_pocket()
    add_tie(net, 1, far := pp.create_bus(net, 380.0, min_vm_pu=0.9, max_vm_pu=1.1), 1.0, np.nan)
    reduced = ppr.CongestionReduction().apply(net, [far], study="ac_opf").net
    assert reduced.bus.loc[far, ["min_vm_pu", "max_vm_pu"]].tolist() == [0, 2]


def test_pandapower_misreads_an_xward_in_ac_and_an_idle_link_beside_another(town):
    net = edited(town, {})
    pp.create_xward(net, 5, 0.1, 0.0, 0.0, 0.0, 1.0, 40.0, 1.0)
    pp.create_dcline(net, 2, 4, 0.1, 0.0, 0.0, 1.0, 1.0, max_p_mw=0.5, in_service=False)
    for study, expected in ((Study.AC_OPF, [("xward", 0), ("dcline", 1)]), (Study.DC_OPF, [("dcline", 1)])):
        assert [(one.table, *one.rows) for one in misreadings_of(net, study)] == expected


def test_free_wind_is_not_fixed_where_its_bound_changes():
    net, wind = priced_pocket(), {("sgen", "max_p_mw"): frame(0, 5.0, 8.0)}
    pp.create_sgen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=5.0, controllable=True)
    result = ppr.CongestionReduction(wind, fix_generators=True).apply(net, study="dc_opf")
    assert ppr.run_opf(result.net, profiles=result.map_profiles(wind)).cost.tolist() == pytest.approx([2600, 2360])


def test_in_ac_a_fixed_device_keeps_its_reactive_power_and_a_dispatched_one_its_voltage_limits():
    net = priced_pocket()
    net.line["max_loading_percent"], net.gen["max_p_mw"] = np.nan, 10.0
    pp.create_sgen(net, 0, 0.0, min_p_mw=0.0, max_p_mw=5.0, min_q_mvar=3.0, max_q_mvar=3.0, controllable=True)
    reduced = ppr.CongestionReduction(fix_generators=True).apply(net, study="ac_opf").net
    np.testing.assert_allclose(reduced.sgen[["p_mw", "q_mvar", "controllable"]].astype(float), [[5, 3, 0]], atol=1e-5)
    assert reduced.bus.loc[1, ["min_vm_pu", "max_vm_pu"]].tolist() == [0.9, 1.1]


@pytest.mark.parametrize("key", [("line", "max_loading_percent"), ("load", "p_mw")])
def test_only_a_profile_of_ratings_gets_a_note_on_the_monitored_limits(key):
    net = priced_pocket()
    add_tie(net, 0, 1, 1.0, 20.0)
    result = ppr.CongestionReduction({key: frame(0, 60.0)}, outages="all").apply(net, study="dc_opf")
    assert sum("Scale them by your profiles" in note for note in result.notes) == (key[0] == "line")


def test_pandapower_reads_the_scaling_of_a_generator_without_the_column_controllable(town):
    net = edited(town, {("gen", "scaling", 1): 0.5})
    net.gen = net.gen.drop(columns="controllable")
    assert not misreadings_of(net, Study.DC_OPF)
