"""The parts that estimate a voltage or choose a start. A poor one only costs accuracy or iterations."""

import copy
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved, voltage_error, voltages
from nets import add_line, add_trafo, feeder, graph_net, shares
from pandapower.control.controller.DERController import DERController, QModelConstQ

import pp_reduce as ppr
from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.adapters.pandapower.analysis import factors
from pp_reduce.adapters.pandapower.analysis.opf_case import OpfCase
from pp_reduce.adapters.pandapower.control.sensitivities import Sensitivities
from pp_reduce.adapters.pandapower.native.network import Network
from pp_reduce.adapters.pandapower.write import base_case, response, start_angles
from pp_reduce.studies.study import Study


@pytest.mark.parametrize("mva", [2.0, -2.0, 2j, -2j, 1.0, -1j])
def test_the_parabola_of_a_voltage_difference_passes_through_its_power_flows(mva):
    net = feeder(4, loads=[2, 3])
    net.line["length_km"] = 10.0
    grid, nodes = read_model(net, Study.AC, Settings()).grid, np.array([2, 3])
    fitted = Sensitivities.fitted(grid, nodes, grid.injection[nodes], np.array([0.5, 2.0]), nodes, np.array([1, 1]))
    pp.create_sgen(net, 3, np.real(mva), np.imag(mva))
    size, found = solved(net).res_bus.vm_pu, fitted.difference(grid.injection[nodes] + np.array([0, mva]))
    np.testing.assert_allclose(found, size[nodes] - size[1], atol=1e-8 if abs(mva) == 2 else 2e-4)


@pytest.mark.parametrize(
    ("found", "worst"), [([0.9, 1.2], 1.2), ([0.8, 1.2], 0.8), ([-0.1, 5.0], -0.1), ([0.0, 1.5], 0.0), ([], 1.0)]
)
def test_the_worst_response_is_the_furthest_from_the_right_one(found, worst):
    right = np.r_[np.full(len(found), 0.5), 0]
    assert response._worst_factor(np.r_[found, 7] / 2, right) == worst


def test_the_last_start_is_the_base_case_by_bus():
    *_, by_bus = base_case._starts(np.array([1.1j, np.nan, -0.9])).values()
    np.testing.assert_allclose([by_bus["init_vm_pu"], by_bus["init_va_degree"]], [[1.1, 1, 0.9], [90, 0, 180]])


def test_a_rei_branch_that_is_mostly_resistance_has_its_true_susceptance_in_a_dc_start():
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)])
    net.sn_mva, net.line["length_km"] = 7.0, 20.0
    pp.create_loads(net, [2, 3], [1.0, 0.2], [3.0, -3.0])
    reduced = ppr.ReiReduction().apply(net, [1, 4]).net
    rows = reduced.impedance
    admittance = (rows.sn_mva / (rows.rft_pu + 1j * rows.xft_pu)).groupby([rows.from_bus, rows.to_bus])
    in_dc, is_split = (rows.sn_mva / rows.xft_pu).groupby([rows.from_bus, rows.to_bus]).sum(), admittance.size() == 2
    true = admittance.sum()[is_split].to_numpy()
    assert is_split.any() and voltage_error(net, reduced) < 1e-7
    assert (abs(in_dc[is_split] + true.imag) <= abs(true.real) / 19).all()


@pytest.mark.parametrize(
    ("load", "bounds", "typical"), [(3.0, [0.5, 0.7, 9.0], 3), (0.0, [0.5, 0.7, 9.0, 1e6], 0.7), (1e-5, [50.0], 0.05)]
)
def test_the_typical_power_is_the_largest_demand_unless_the_bounds_say_more(load, bounds, typical):
    net = feeder(2, loads=[])
    net.sn_mva = 7.0
    pp.create_load(net, 1, load, controllable=False)
    pp.create_gens(net, [1] * len(bounds), 0.0, min_p_mw=0.0, max_p_mw=bounds)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    assert 7 * OpfCase(net, Study.DC_OPF).problem.typical_power == pytest.approx(typical)


def test_factors_are_the_same_in_portions(monkeypatch):
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4)])
    whole = ppr.matrices.ptdf(net)
    monkeypatch.setattr(factors, "_AT_ONCE", 2)
    pd.testing.assert_frame_equal(ppr.matrices.ptdf(net), whole)


@pytest.mark.parametrize("shifts", [(150, 150), (-150, -150)])
def test_expand_follows_a_boundary_that_lies_beyond_half_a_turn(shifts):
    net = feeder(2)
    first, second, third = pp.create_buses(net, 3, 10.0)
    add_trafo(net, 1, first, shifts[0]), add_trafo(net, first, second, shifts[1]), add_line(net, second, third)
    pp.create_load(net, third, 1.0, 0.3)
    assert (
        abs(voltages(ppr.InversionReduction().apply(net, [first, second]).expand()) - voltages(solved(net))).max()
        < 1e-7
    )


def test_the_shunts_beside_a_replaced_generator_draw_their_power_at_its_voltage():
    net = feeder(3, loads=[])
    net.sn_mva, net.ext_grid["vm_pu"], net.line["length_km"] = 7.0, 1.1, [1.0, 1e-3]
    pp.create_gen(net, 2, 0.0, 1.1), pp.create_shunt(net, 2, 0.0, 0.2)
    ward = ppr.WardReduction().apply(net, [1]).net.ward
    np.testing.assert_allclose(ward[["ps_mw", "pz_mw"]], [[0.2 * 1.21, 0]], atol=1e-5)


def test_a_zone_stands_on_the_most_central_bus_of_its_highest_level():
    net = feeder(5)
    low = pp.create_bus(net, 10.0)
    add_trafo(net, 3, low)
    net.bus["geo"] = [
        f'{{"coordinates": [{x}, {y}], "type": "Point"}}'
        for x, y in zip([9, 0, 1, 4, 9, 3], [0, 0, 0, 1, 0, 0], strict=True)
    ]
    zones = {0: "a", **dict.fromkeys([1, 2, 3, 4, low], "b")}
    assert ppr.ZonalReduction(zones).apply(net, study="dc").net.bus.name.to_dict() == {0: "a", 3: "b"}


def test_a_custom_step_sees_loads_where_opti_kron_has_put_them():
    class Look(ppr.Reduction):
        def select(self, view):
            seen.append(view.injectors)
            return []

    seen, net = [], feeder(6, loads=[1, 4, 5])
    net.line["length_km"] = [5.0, 0.01, 5.0, 5.0, 0.01]
    result = ppr.Chain([ppr.OptiKronReduction(1e-4), Look()]).apply(net, [2])
    assert seen[-1] == set(result.net.load.bus) and 2 in seen[-1]


def with_polynomials(net, keep):
    controllers = ppr.InversionReduction(voltage_estimate="polynomial").apply(net, keep).net.controller
    return controllers["object"].iloc[-1]._running().moved


def test_each_inverter_adds_its_difference_to_the_voltage_of_its_own_new_bus():
    net = graph_net([(0, 1), (1, 2), (0, 3), (3, 4), (0, 5), (5, 6)])
    pp.create_sgens(net, [2, 4, 6], [1.0, 2.0, 3.0], sn_mva=4.0)
    DERController(net, [0, 1, 2], q_model=QModelConstQ(0.0))
    moved, size = with_polynomials(net, [1, 3, 5]), solved(net).res_bus.vm_pu
    voltage = np.r_[np.full(moved.part.inner_count, 9.0), 1.0, 0.9, 0.0]
    expected = [1 + size[2] - size[1], 0.9 + size[4] - size[3], 0]
    np.testing.assert_allclose(moved.inverter_voltages(voltage, moved.mapping.sources.stated), expected, atol=1e-8)


def test_the_polynomial_is_fitted_at_half_the_rating_of_an_inverter_and_the_whole_of_a_load():
    net = feeder(4, loads=[3])
    net.sn_mva, net.line["length_km"] = 7.0, 20.0
    pp.create_sgen(net, 2, 0.3, sn_mva=3.0), pp.create_load(net, 3, 0.0)
    DERController(net, [0], q_model=QModelConstQ(0.0))
    moved = with_polynomials(net, [1])
    power = moved.mapping.sources.stated
    for table, mw in (("sgen", 1.5), ("load", abs(0.5 + 0.2j))):
        edited, changed = copy.deepcopy(net), power.copy()
        edited[table].loc[0, "p_mw"] += mw
        changed[np.argmax(moved.mapping.origins.table == table)] += mw
        size = solved(edited).res_bus.vm_pu
        assert moved.sensitivities.difference(moved._injection(changed)) == pytest.approx([size[2] - size[1]], abs=1e-8)


@pytest.mark.parametrize("option", ["distributed_slack", "enforce_q_lims", None])
@pytest.mark.parametrize("has_xward", [True, False])
def test_a_start_that_fails_is_followed_by_the_next_unless_none_can_help(option, has_xward, monkeypatch):
    def attempt(net, study, expected, options):
        return real(net, study, expected, options) if options else base_case._Attempt(np.inf, None)

    net, real = feeder(4), base_case._attempt
    net.user_pf_options = {option: True} if option else {}
    pp.create_xward(net, 1, 0.1, 0.0, 0.0, 0.0, 1.0, 40.0, 1.0, in_service=has_xward)
    monkeypatch.setattr(base_case, "_attempt", attempt)
    notes = " ".join(ppr.InversionReduction().apply(net, [1]).notes)
    assert ("cannot be solved" if has_xward and option == "distributed_slack" else "default start misses") in notes


def test_the_response_to_a_step_of_power_follows_each_zip_share():
    net = feeder(3, loads=[])
    net.sn_mva, net.ext_grid["vm_pu"], net.line["length_km"] = 7.0, 1.3, 20.0
    net.user_pf_options = {"tolerance_mva": 1e-10, "max_iteration": 100}
    pp.create_load(net, 1, 5.0, 4.0, **shares(50, 30, 20, 70))
    before = solved(net)
    found = response._responses(SimpleNamespace(study=Study.AC), net, Network(before, dc=False), np.array([2]))
    pp.create_sgen(net, 2, 1e-4)
    angle = np.deg2rad(solved(net).res_bus.va_degree[2] - before.res_bus.va_degree[2])
    net.sgen[["p_mw", "q_mvar"]] = 0.0, 1e-4
    magnitude = solved(net).res_bus.vm_pu[2] - before.res_bus.vm_pu[2]
    np.testing.assert_allclose(np.ravel(found), np.array([angle, magnitude]) * 7 / 1e-4, rtol=1e-4)


def test_angles_are_unwrapped_along_the_paths_from_the_slack():
    net = graph_net([(1, 0), (1, 2)])
    first, second = pp.create_buses(net, 2, 10.0)
    net.ext_grid["va_degree"] = 20.0
    add_trafo(net, 2, first, 150), add_trafo(net, first, second, 150)
    degrees = np.array([20, -80, -180, -370, -560])
    network = Network(solved(net, "dc"), dc=True)
    found = start_angles._unwrapped_angles(network, np.exp(1j * np.deg2rad(degrees)))
    np.testing.assert_allclose(np.rad2deg(found), degrees)


@pytest.mark.parametrize(("start", "stays"), [("dc", True), ("results", False)])
def test_a_start_stays_in_the_options_unless_it_belongs_to_the_full_net(start, stays):
    net = solved(feeder(3))
    net.user_pf_options = {"init": start}
    assert ("init" in ppr.InversionReduction().apply(net, [1]).net.user_pf_options) == stays
