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
    at_buses = np.array([voltages(solved(one)) for one in (net, scaled(net, 3.0), scaled(net, 1.0))]).T
    grid = read_model(net, Study.AC, Settings()).grid
    selection = Selection.start(grid, np.zeros(4, dtype=bool), {}).without(np.arange(4) > 1, Form.WARD)
    states, equivalent = States(grid, at_buses), Equivalent(selection, 100)
    current = grid.admittance @ at_buses
    missed = current[2:, 1] - current[2:, 0] * np.conj(at_buses[1, 0] / at_buses[1, 1])
    np.testing.assert_allclose(states.by_state(equivalent), [0, abs(missed.sum()), 0], atol=1e-7)
    np.testing.assert_allclose(states.by_node(equivalent, np.array([0, 2, 5])), [0, 0, *2 * abs(missed)], atol=1e-7)


@pytest.mark.parametrize(("first", "expected"), [(1.0, 2.0), (9.0, 45.0)])
def test_a_flow_that_only_passes_adds_at_most_four_times_the_own_impedance(first, expected):
    """All of the load comes through bus 1, although only a part of it arrives there. Bus 3 is at the load's voltage."""
    net = feeder(4, loads=[])
    net.line["length_km"] = [1e-3, first, 1.0]
    pp.create_load(net, 2, 0.005, 0.002)
    found = stubs(net, [1, 3])
    assert found["1 (load)"] == pytest.approx(expected, rel=5e-3) and abs(found.get("3 (load)", 0)) < 0.01


def test_the_end_of_each_stub_has_the_mean_voltage_of_its_devices():
    """Load and generation have different impedances in common, as each of them sees it."""
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (3, 5)])
    net.line["length_km"] = [1.0, 2.0, 3.0, 7.0, 4.0, 2.0]
    pp.create_loads(net, [2, 5], [0.3, 0.1], [0.06, 0.02]), pp.create_sgen(net, 3, 0.25, 0.05)
    reduced, full = solved(ppr.InversionReduction(losses="quadratic").apply(net, [1, 4]).net), voltages(solved(net))
    for table in ("load", "sgen"):
        means = [
            np.average(voltage[one[table].bus], weights=one[table].p_mw)
            for one, voltage in ((net, full), (reduced, voltages(reduced)))
        ]
        assert abs(means[0] - means[1]) < 2e-5
    assert reduced.res_ext_grid.p_mw[0] == pytest.approx(solved(net).res_ext_grid.p_mw[0], abs=1e-8)


def test_the_stub_of_one_heavy_load_is_its_line_and_holds_its_own_power():
    net = feeder(3, loads=[])
    net.line["length_km"] = [5.0, 10.0]
    pp.create_load(net, 2, 8.0, 3.0)
    assert stubs(net, [1]) == pytest.approx({"1 (load)": 10}, rel=0.03)
    reduced = ppr.InversionReduction(losses="quadratic").apply(net, [1]).net
    np.testing.assert_allclose(reduced.load[["p_mw", "q_mvar"]], [[8, 3]], rtol=5e-3)


@pytest.mark.parametrize(("own", "exists"), [(0.03, False), (0.05, True)])
def test_a_stub_with_less_than_a_hundredth_of_the_losses_is_left_out(own, exists):
    matrix = np.zeros((4, 4, 1), dtype=complex)
    matrix[:2, :2, 0] = 1j * np.array([[1 + own, 1], [1, 1.04]]) * 1e-3
    impedance, path, end = losses._as_tree(matrix, np.array([[1.0], [1.0], [0], [0]]), np.array([0]))
    np.testing.assert_allclose(impedance[[0, 4], 0], [1e-3j * own * exists, 1e-3j], atol=1e-12)
    assert path[0, 0] == pytest.approx(1e-3j * (1 + own * exists))
    assert end[:4, 0].tolist() == [0 if exists else 4, 4, NONE, NONE]


@pytest.mark.parametrize(("step", "expected"), [(9e-7j, 0), (2e-6, 2e-6 + 1e-6j), (1, 1 + 1e-3j), (1 - 0.1j, 1 - 0.1j)])
def test_a_stub_is_neither_round_off_nor_pure_resistance(step, expected):
    matrix = np.zeros((4, 4, 1), dtype=complex)
    matrix[0, 0] = step
    assert losses._as_tree(matrix, np.eye(4)[:, :1], np.array([0]))[0][0, 0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("kv", "kind"), [(1.0, "low-voltage load"), (1.5, "load")])
def test_low_voltage_ends_at_one_kilovolt(kv, kind):
    net = feeder(2, loads=[])
    add_trafo(net, 1, low := pp.create_bus(net, kv)), pp.create_load(net, low, 0.1)
    assert list(stubs(net, [1])) == [f"1 ({kind})"]


def test_a_single_rei_device_hangs_on_its_own_bus_by_a_hundredth_of_its_impedance():
    net = feeder(3, loads=[2])
    net.sn_mva = 7.0
    reduced = ppr.ReiReduction().apply(net, [1]).net
    ohms = (reduced.impedance.rft_pu + 1j * reduced.impedance.xft_pu) * 400 / reduced.impedance.sn_mva
    np.testing.assert_allclose(ohms, [OHM_PER_KM + 0.01j * abs(OHM_PER_KM)])


@pytest.mark.parametrize(("limit", "kind"), [(9.0, "xward"), (1e-4, "ward")])
def test_a_distant_generator_supports_the_voltage_unless_it_is_at_its_limit(limit, kind):
    net = graph_net([(0, 1), (1, 2)], loads=[1])
    net.line.loc[1, ["r_ohm_per_km", "x_ohm_per_km"]], net.user_pf_options = (0.0, 1e3), {"enforce_q_lims": True}
    pp.create_gen(net, 2, 0.01, 1.02, min_q_mvar=-limit, max_q_mvar=limit)
    reduced = ppr.WardReduction(kind="extended").apply(net, [1]).net
    assert len(reduced[kind]) == len(reduced.ward) + len(reduced.xward) == 1
    assert reduced.xward.x_ohm.tolist() == pytest.approx([1e3] * (kind == "xward"))


@pytest.mark.parametrize(("aggregate", "needed"), [(True, 6), (False, 9)])
def test_max_fill_allows_exactly_as_many_branches_and_further_rows(aggregate, needed):
    net = graph_net([(0, 4), (1, 4), (2, 4), (3, 4), (0, 1), (1, 2), (2, 3)], loads=[4, 4, 4])
    reduced = ppr.InversionReduction(max_fill=needed, aggregate=aggregate).apply(net, range(4)).net
    assert (len(reduced.impedance), len(reduced.load)) == (6, 4 if aggregate else 12)
    remedy = "(?!.*aggregate)" if aggregate else ".*aggregate the devices"
    with pytest.raises(ppr.InputError, match=f"need {needed} {remedy}"):
        ppr.InversionReduction(max_fill=needed - 1, aggregate=aggregate).apply(net, range(4))


def test_an_idle_device_with_an_infinite_rating_gets_no_stub():
    net = feeder(3, loads=[])
    pp.create_load(net, 2, 0.0, sn_mva=np.inf)
    assert stubs(net, [1]) == {}


def test_a_shunt_outside_weakens_the_support_of_the_generator_behind_it():
    """Reactances of 0.6 and 0.9 ohms lead to the generator, and one of 20 from between them to the ground."""
    net = graph_net([(0, 1), (1, 2), (2, 3)])
    net.line["r_ohm_per_km"], net.line["length_km"] = 0.0, [1.0, 2.0, 3.0]
    pp.create_shunt(net, 2, 400 / 20), pp.create_gen(net, 3, 0.0, 1.0)
    xward = ppr.WardReduction(kind="extended", outside_shunts="admittance").apply(net, [1]).net.xward
    assert 1 / xward.x_ohm.item() == pytest.approx(1 / (0.6 + 1 / (1 / 0.9 + 1 / 20)) - 1 / 20.6, rel=1e-3)


def test_a_shunt_that_is_held_as_power_misplaces_the_change_of_its_current():
    net = graph_net([(0, 1), (1, 2)], loads=[1])
    net.line.loc[1, "length_km"] = 1e-3
    pp.create_shunt(net, 2, -1.0), pp.create_load(net, 2, 1.0)
    other = scaled(net, 1.0)
    other.ext_grid["vm_pu"] = 1.05
    at_buses = np.array([voltages(solved(one)) for one in (net, other)]).T
    equivalent = ppr.WardReduction(outside_shunts="power").apply(net, [1])._reduced.record.equivalent
    before, after = at_buses[2]
    missed = abs(after - before * np.conj(before / after))
    assert States(equivalent.grid, at_buses).by_state(equivalent)[1] == pytest.approx(missed, rel=1e-3)


def test_loads_behind_one_vector_group_are_gathered_without_a_shift_between_them():
    net = feeder(2, loads=[])
    low, far = pp.create_buses(net, 2, 10.0)
    add_trafo(net, 1, low, 150), add_line(net, low, far), pp.create_loads(net, [low, far], [1.0, 3.0])
    reduced, at_loads = ppr.ReiReduction().apply(net, [1]).net, voltages(solved(net))[[low, far]]
    assert voltages(solved(reduced))[reduced.load.bus].item() == pytest.approx(4 / ([1, 3] / at_loads).sum())


def test_the_weight_of_a_distributed_slack_crosses_a_vector_group():
    net = feeder(2, loads=[1])
    net.user_pf_options = {"distributed_slack": True}
    add_trafo(net, 1, low := pp.create_bus(net, 10.0), 150), pp.create_gen(net, low, 0.1, slack_weight=3.0)
    reduced = ppr.WardReduction().apply(net, [1]).net
    assert reduced.gen.slack_weight.sum() / reduced.ext_grid.slack_weight.sum() == pytest.approx(3, rel=1e-3)
