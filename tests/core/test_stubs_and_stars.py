"""The stubs of quadratic losses, and the networks of the extended Ward and REI equivalents, against values by hand."""

import numpy as np
import pandapower as pp
import pytest
from judge import scaled, solved, voltage_error, voltages
from nets import add_line, add_trafo, feeder, graph_net

import pp_reduce as ppr
from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.core import losses
from pp_reduce.core.equivalent import Equivalent
from pp_reduce.core.grid import NONE
from pp_reduce.core.misplaced_current import States
from pp_reduce.core.selection import Form, Selection
from pp_reduce.studies.study import Study

OHM_PER_KM = 0.2 + 0.3j


def test_a_device_has_the_group_and_the_size_of_its_power_or_else_of_its_rating():
    power = np.array([-3 - 4j, 3 - 4j, -3 + 4j, 3, -0.03 - 0.04j, 0, 2j, 0, -0.11])
    rating, generates = np.array([0, 0, 9, 0, 1, 2, 0, 0, 1]), np.array([1, 0, 0, 0, 1, 0, 1, 0, 1], dtype=bool)
    low, ends = np.isin(np.arange(9), [2, 3]), (np.arange(9), np.full(9, NONE))
    found = losses.Injections.of(ends, power, rating, generates, low, low)
    assert found.group.tolist() == [0, 1, 2, 3, 1, 0, 1, NONE, 0]
    np.testing.assert_allclose(found.size, [3 + 4j, 3 + 4j, 3 + 4j, 3, 0.6 + 0.8j, 2, 2j, 0, 0.11])


def stubs(net, keep, **settings):
    """By kind and surviving bus: the impedance in ohms, in units of one kilometre of line."""
    net.sn_mva = 7.0
    result = ppr.InversionReduction(losses="quadratic", **settings).apply(net, keep)
    rows = result.net.impedance[result.net.impedance.name.str.startswith("losses")]
    km = (rows.rft_pu + 1j * rows.xft_pu) * 400 / rows.sn_mva / OHM_PER_KM
    return dict(zip(rows.name.str.removeprefix("losses at bus "), km, strict=True))


@pytest.mark.parametrize("voltage", ["base_case", "nominal"])
def test_load_and_generation_share_the_way_that_they_have_in_common(voltage):
    net = graph_net([(0, 1), (1, 2), (2, 3), (2, 4)])
    net.line["length_km"] = [1.0, 2.0, 3.0, 5.0]
    pp.create_load(net, 3, 0.05, 0.01), pp.create_sgen(net, 4, 0.04, 0.008)
    expected = {"1 (shared)": 2, "1 (load)": 3, "1 (generation)": 5}
    assert stubs(net, [1], **({"voltages": voltage} if voltage == "nominal" else {})) == pytest.approx(
        expected, rel=0.01
    )


def test_low_voltage_devices_have_stubs_of_their_own():
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 4), (3, 5)])
    net.line["length_km"] = [1.0, 10.0, 20.0, 30.0, 40.0]
    low, first, second = pp.create_buses(net, 3, 0.4)
    add_trafo(net, 2, low), add_line(net, low, first, 30 / 2500), add_line(net, low, second, 50 / 2500)
    net.trafo[["pfe_kw", "i0_percent", "vkr_percent", "vk_percent"]] = 0.0, 0.0, 10.0, np.hypot(10, 15)
    pp.create_loads(net, [4, first], 0.005), pp.create_sgens(net, [5, second], 0.005)
    expected = dict(zip(losses.KINDS, [30, 40, 30, 50, 20, 20, 10], strict=True))
    assert stubs(net, [1]) == pytest.approx({f"1 ({kind})": km for kind, km in expected.items()}, rel=0.01)


def test_loads_along_a_line_get_the_impedance_that_gives_their_losses():
    net = feeder(4, loads=[])
    pp.create_loads(net, [2, 3], [0.03, 0.01], [0.03, 0.01])
    assert stubs(net, [1]) == pytest.approx({"1 (load)": 1 + 1 / 16}, rel=2e-3)


def test_a_stub_is_cut_to_a_quarter_of_the_voltage_and_has_some_reactance():
    net = feeder(3, loads=[])
    net.line.loc[1, "x_ohm_per_km"] = 1e-9
    pp.create_sgen(net, 2, 0.0, sn_mva=2000.0)
    (km,) = stubs(net, [1]).values()
    assert ((km * OHM_PER_KM).real, (km * OHM_PER_KM).imag) == pytest.approx((0.05, 5.7e-5), rel=0.02)


def test_an_extended_ward_has_the_reactance_up_to_the_generator():
    net = graph_net([(0, 1), (1, 2), (2, 3)], loads=[1])
    net.sn_mva, net.line["r_ohm_per_km"], net.line["length_km"] = 7.0, 0.0, [1.0, 2.0, 3.0]
    pp.create_gen(net, 3, 0.0, 1.0)
    xward = ppr.WardReduction(kind="extended").apply(net, [1]).net.xward
    np.testing.assert_allclose(xward[["r_ohm", "x_ohm", "vm_pu"]], [[0, 1.5, solved(net).res_bus.vm_pu[1]]], rtol=1e-3)


@pytest.mark.parametrize("vm_pu", [1.0, 1.2, 0.8])
def test_a_rei_bus_has_the_total_power_over_the_total_current_within_ten_percent_of_nominal(vm_pu):
    net = graph_net([(0, 1), (1, 2), (1, 3)])
    low = pp.create_bus(net, 10.0)
    net.sn_mva, net.ext_grid["vm_pu"], net.line["length_km"] = 7.0, vm_pu, 5.0
    add_trafo(net, 3, low, 150), pp.create_loads(net, [2, low], [1.0, 3.0], [0.5, 0.2])
    reduced, at_loads = ppr.ReiReduction().apply(net, [1]).net, voltages(solved(net))[[2, low]].to_numpy()
    natural = (4 + 0.7j) / ([1 + 0.5j, 3 + 0.2j] / (at_loads * [1, np.exp(1j * np.deg2rad(150))])).sum()
    found = voltages(solved(reduced))[reduced.load.bus].item()
    assert found == pytest.approx(natural * np.clip(abs(natural), 0.9, 1.1) / abs(natural))
    np.testing.assert_allclose(reduced.load[["p_mw", "q_mvar"]], [[4, 0.7]])
    assert voltage_error(net, reduced) < 1e-7


@pytest.mark.parametrize(("rest", "buses"), [(1e-3, 2), (5e-3, 3)])
def test_powers_that_cancel_get_no_rei_bus(rest, buses):
    net = graph_net([(0, 1), (1, 2), (1, 3)])
    pp.create_loads(net, [2, 3], 0.0, [1.0, rest - 1])
    reduced = ppr.ReiReduction().apply(net, [1]).net
    assert len(reduced.bus) == buses and voltage_error(net, reduced) < 1e-6


@pytest.mark.parametrize("reference", ["base_case", "nominal"])
def test_between_two_kept_buses_a_load_has_the_two_ways_in_parallel(reference):
    """Each side takes a part of the load, and the ends of both stubs must sag as far as the load's own bus does."""
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 0)])
    net.line["length_km"] = [1e-3, 2.0, 6.0, 1e-3]
    pp.create_load(net, 2, 0.05, 0.02)
    found = stubs(net, [1, 3], **({"voltages": reference} if reference == "nominal" else {}))
    assert found == pytest.approx({"1 (load)": 2, "3 (load)": 6}, rel=5e-3)


def test_the_stubs_of_load_and_generation_are_cut_together():
    net = graph_net([(0, 1), (1, 2), (2, 3)])
    pp.create_load(net, 2, 0.0, sn_mva=1000.0), pp.create_sgen(net, 3, 0.0, sn_mva=3000.0)
    km = 0.25 * 400 / (1000 + 2 * 3000) / abs(OHM_PER_KM)
    assert stubs(net, [1]) == pytest.approx({"1 (shared)": km, "1 (generation)": km}, rel=5e-3)


def test_the_current_that_a_ward_misplaces_is_what_a_generator_adds():
    net = graph_net([(0, 1), (1, 2), (2, 3)], loads=[1, 2])
    pp.create_gen(net, 3, 0.4, 1.0)
    at_buses = np.array([voltages(solved(one)) for one in (net, scaled(net, 1.0), scaled(net, 3.0))]).T
    grid = read_model(net, Study.AC, Settings()).grid
    selection = Selection.start(grid, np.zeros(4, dtype=bool), {}).without(np.arange(4) > 1, Form.WARD)
    states, equivalent = States(grid, at_buses), Equivalent(selection, 100)
    current = grid.admittance @ at_buses
    missed = current[2:, 2] - current[2:, 0] * np.conj(at_buses[1, 0] / at_buses[1, 2])
    np.testing.assert_allclose(states.by_state(equivalent), [0, 0, abs(missed.sum())], atol=1e-7)
    np.testing.assert_allclose(states.by_node(equivalent, np.array([0, 5, 2])), [0, 0, *2 * abs(missed)], atol=1e-7)
