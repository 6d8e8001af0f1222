"""Which rows a study with a zero sequence needs data for, and which it cannot merge."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest
import unbalanced_nets
from fault_nets import with_fault_data
from judge import fault_error, with_faults
from kernels import branches
from nets import add_trafo, feeder

import pp_reduce as ppr
from pp_reduce.adapters.base import Settings
from pp_reduce.adapters.pandapower.three_phase.checks import check_three_phase
from pp_reduce.adapters.pandapower.three_phase.read import read_phases
from pp_reduce.adapters.pandapower.three_phase.sequences import ungrounded_buses


def mixed_path():
    """A line, an impedance, a line and a transformer in a row."""
    net = feeder(4, loads=[])
    net.sn_mva, net.line = 0.7, net.line.drop(1)
    pp.create_impedance(net, 1, 2, 0.01, 0.02, 7.0), add_trafo(net, 3, pp.create_bus(net, 0.4), 150)
    with_fault_data(net, np.random.default_rng(0)).trafo["vector_group"] = "Dyn"
    return net


@pytest.mark.parametrize(
    ("table", "cells", "words"),
    [
        ("line", {"r0_ohm_per_km": 0.0}, None),
        ("line", {"x0_ohm_per_km": 0.0}, None),
        ("line", {"r0_ohm_per_km": 0.0, "x0_ohm_per_km": 0.0}, "impedance is zero"),
        ("line", {"r0_ohm_per_km": 0.0, "x0_ohm_per_km": 0.0, "in_service": False}, None),
        ("impedance", {"rft0_pu": 0.0, "xft0_pu": 0.0}, "impedance is zero"),
        ("line", {"c0_nf_per_km": np.nan}, "lacks c0_nf_per_km"),
        ("line", {"c0_nf_per_km": np.nan, "in_service": False}, None),
        ("trafo", {"mag0_rx": np.nan}, "lacks mag0_rx"),
        ("trafo", {"mag0_rx": np.nan, "vector_group": "Yd"}, None),
        ("trafo", {"vector_group": None}, "vector_group"),
        ("trafo", {"vector_group": None, "in_service": False}, None),
        ("trafo", {"vector_group": "YNd", "in_service": False}, "vector_group"),
    ],
)
def test_only_the_data_that_runpp_3ph_reads_is_needed(table, cells, words):
    net = mixed_path()
    net[table].loc[0, list(cells)] = list(cells.values())
    if words:
        with pytest.raises(ppr.InputError, match=rf"{table} \[0\].*{words}"):
            check_three_phase(net)
    else:
        assert check_three_phase(net) is None


@pytest.mark.parametrize("column", [None, "rtf_pu", "xtf_pu", "rtf0_pu", "xtf0_pu"])
def test_an_impedance_keeps_its_buses_if_any_value_differs_by_direction(column):
    net = mixed_path()
    pp.create_asymmetric_load(net, 2, 0.01)
    if column:
        net.impedance[column] *= 1.1
    result = ppr.InversionReduction(voltages="nominal").apply(net, [3], study="three_phase")
    assert result.net.bus.index.tolist() == ([0, 1, 2, 3] if column else [0, 3])
    assert result.injector_map.weight.sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("column", "has_converter"), [("rtf_pu", True), ("xtf_pu", True), ("xtf_pu", False)])
def test_in_a_fault_such_an_impedance_stays_only_beside_a_converter(column, has_converter):
    net = mixed_path()
    net.impedance[column] *= 1.1
    pp.create_sgen(net, 3, 0.1, sn_mva=1.0, k=1.2, in_service=has_converter)
    assert len(ppr.InversionReduction().apply(net, [3], study="short_circuit").net.bus) == 2 + 2 * has_converter


def test_converters_at_other_angles_feed_an_earth_fault_by_their_sizes():
    net = feeder(3, loads=[])
    net.sn_mva = 7.0
    pp.create_sgens(net, [2, 2], 0.1)
    with_fault_data(net, np.random.default_rng(0))
    net.sgen[["sn_mva", "k", "current_angle_degree"]] = [[3.0, 1.0, 0.0], [2.0, 2.0, -90.0]]
    result = ppr.InversionReduction().apply(net, [1], study="short_circuit")
    expected = [[5, -np.degrees(np.arctan2(4, 3))], [1, 0], [1, 180]]
    np.testing.assert_allclose(result.net.sgen[["sn_mva", "current_angle_degree"]].abs(), np.abs(expected), atol=1e-9)
    assert len(result.net.bus) == 2 and fault_error(net, result.net, fault="1ph") < 1e-9
    (earthing,) = result.net.impedance.itertuples()
    assert earthing.bf0_pu * earthing.sn_mva == pytest.approx(400 * 100 * np.pi * 120e-9, rel=1e-3)
    assert not any("current_angle_degree" in note for note in result.notes)


@pytest.mark.parametrize("arguments", [{"fault": "2ph", "ip": True}, {"fault": "3ph", "ith": True}, {"fault": "1ph"}])
def test_the_kind_of_a_stored_fault_is_found_from_its_currents(arguments):
    net = with_fault_data(feeder(3, loads=[]), np.random.default_rng(0))
    result = ppr.InversionReduction().apply(net, [1], study="short_circuit")
    stored = with_faults(result.net, **arguments)
    del stored["_options"]
    np.testing.assert_allclose(result.expand(stored).res_bus_sc, with_faults(net, **arguments).res_bus_sc)
    stored.res_bus_sc["ikss_ka"] *= 1.00001
    with pytest.raises(ppr.InputError, match="not those of a plain fault"):
        result.expand(stored)


def test_an_edit_of_a_small_row_in_three_phases_is_one_factor_or_warns():
    net = mixed_path()
    pp.create_asymmetric_load(net, 2, 1e-3, 2e-3, 0.0), pp.create_load(net, 2, 0.0, type="delta")
    result = ppr.InversionReduction(aggregate=False).apply(net, [1], study="three_phase")
    assert result.injector_map.weight.tolist() == pytest.approx([1, 1], abs=1e-3)
    result.net.asymmetric_load["p_a_mw"] *= 1.5
    with pytest.warns(RuntimeWarning, match="changed unequally"):
        assert result.expand().asymmetric_load.scaling[0] == pytest.approx(1.1, rel=1e-3)


@pytest.mark.parametrize(
    ("charging", "shunt", "floats"), [(0, 0, True), (1e-3j, 0, False), (0, 1e-3j, False), (1e-3j, 1e-3, False)]
)
def test_charging_or_a_shunt_earths_the_zero_sequence_behind_a_transformer(charging, shunt, floats):
    """A transformer earths node 0 and blocks node 1, from which a line leads to node 2."""
    plain = branches([(0, 1), (1, 2)], np.array([1e-20j, -5j]))
    ends = {"y_11": np.array([-1j, -5j + charging]), "y_22": np.array([0, -5j + charging])}
    terminals = np.rec.fromarrays([[0, 0, 1, 1], [0, 1, 1, 2]], names=["element", "bus"])
    zero = SimpleNamespace(
        branches=replace(plain, charging=np.array([0, charging]), **ends),
        node_count=3,
        shunt=np.array([0, 0, shunt]),
        terminals=terminals,
        buses=[10, 11, 12],
        elements=SimpleNamespace(index=[7, 0]),
    )
    assert list(ungrounded_buses(zero)) == [10, 11] * floats


def test_the_zero_sequence_of_a_merged_line_is_the_sum_of_its_sections():
    net = with_fault_data(feeder(3, loads=[]), np.random.default_rng(0))
    line = ppr.InversionReduction().apply(net, [2], study="short_circuit").net.line
    found = line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km"]]
    np.testing.assert_allclose(found, [[net.line.r0_ohm_per_km.mean(), 1.1, 0, 0]], rtol=1e-4)


def test_expand_takes_the_fault_at_one_bus_and_refuses_other_results():
    net = with_fault_data(feeder(3, loads=[]), np.random.default_rng(0))
    result = ppr.InversionReduction().apply(net, [1], study="short_circuit")
    found = result.expand(with_faults(result.net, bus=1)).res_bus_sc
    np.testing.assert_allclose(found.ikss_ka[1], with_faults(net).res_bus_sc.ikss_ka[1])
    after_power_flow = with_faults(result.net)
    pp.runpp(after_power_flow)
    for other in (result.net, after_power_flow):
        with pytest.raises(ppr.InputError, match="no results of calc_sc"):
            result.expand(other)


def test_an_error_bound_holds_in_three_phases_beside_an_idle_load():
    net = unbalanced_nets.feeder(0, size=3, connections=("wye",))
    pp.create_load(net, 6, 0.01, in_service=False)
    result = ppr.OptiKronReduction(0.05).apply(net, [4], study="three_phase")
    assert len(result.net.bus) < len(net.bus) and unbalanced_nets.error(net, result.net) < 0.05


@pytest.mark.parametrize("aggregate", [True, False])
def test_in_three_phases_only_devices_that_stay_apart_count_against_max_fill(aggregate):
    net = with_fault_data(feeder(3, loads=[1] * 20), np.random.default_rng(0))
    reduction = ppr.InversionReduction(aggregate=aggregate, max_fill=15)
    if aggregate:
        assert len(reduction.apply(net, [2], study="three_phase").net.bus) == 2
    else:
        with pytest.raises(ppr.InputError, match="more than max_fill=15"):
            reduction.apply(net, [2], study="three_phase")


def test_a_three_phase_device_that_arrives_at_its_own_voltage_keeps_its_power():
    net = with_fault_data(feeder(3, loads=[2]), np.random.default_rng(0))
    net.line["c0_nf_per_km"] = 0.0
    result = ppr.InversionReduction(voltages="nominal", aggregate=False).apply(net, [1], study="three_phase")
    assert result.injector_map.weight.tolist() == pytest.approx([1])


def test_a_slack_beside_a_load_delivers_what_it_does_in_the_full_net():
    net = with_fault_data(feeder(3, loads=[0, 2]), np.random.default_rng(0))
    found = ppr.InversionReduction().apply(net, [0], study="three_phase").expand()
    np.testing.assert_allclose(found.res_ext_grid_3ph, unbalanced_nets.solved(net).res_ext_grid_3ph, atol=1e-6)


def test_a_generator_alone_feeds_a_fault_and_the_notes_name_only_the_usual_limits():
    net = feeder(3, loads=[])
    add_trafo(net, 2, pp.create_bus(net, 1.5)), pp.create_gen(net, 0, 1.0)
    net.ext_grid = with_fault_data(net, np.random.default_rng(0), earth=False).ext_grid.iloc[:0]
    result = ppr.InversionReduction().apply(net, [1], study="short_circuit")
    assert [note.split()[:2] for note in result.notes] == [["The", "net"], ["Its", "ip"], ["Single-phase", "faults"]]
    assert len(result.net.bus) == 2 and fault_error(net, result.net) < 1e-9


def test_a_converter_without_supply_gets_the_angle_of_a_pure_reactance():
    net = feeder(3, loads=[])
    pp.create_sgens(net, [2, pp.create_bus(net, 20.0)], 0.1)
    with_fault_data(net, np.random.default_rng(0))
    assert ppr.InversionReduction().apply(net, [1, 3], study="short_circuit").net.sgen.current_angle_degree[1] == -90


def test_without_earth_faults_an_impedance_that_differs_by_direction_goes_beside_a_converter():
    net = mixed_path()
    net.impedance["xtf_pu"] *= 1.1
    net.line = net.line.drop(columns="r0_ohm_per_km")
    pp.create_sgen(net, 3, 0.1, sn_mva=1.0, k=1.2)
    assert len(ppr.InversionReduction().apply(net, [3], study="short_circuit").net.bus) == 2


def test_in_three_phases_a_row_of_moved_power_can_be_switched_off_beside_loads_on_the_slack():
    net = with_fault_data(feeder(3, loads=[0, 0, 2]), np.random.default_rng(0))
    net.load.loc[1, "in_service"] = False
    result = ppr.InversionReduction().apply(net, [1], study="three_phase")
    assert not result.notes
    result.net.asymmetric_load["in_service"] = net.load.loc[2, "in_service"] = False
    found, right = result.expand(), unbalanced_nets.solved(net)
    for table in ("res_bus_3ph", "res_ext_grid_3ph"):
        np.testing.assert_allclose(found[table], right[table], atol=1e-5)


def test_the_phases_and_the_positive_sequence_of_a_reading_tell_the_same():
    net = with_fault_data(feeder(3, loads=[2]), np.random.default_rng(0))
    net.sn_mva, net.ext_grid["va_degree"] = 7.0, 20.0
    pp.create_load(net, 1, 9.0, in_service=False)
    reading = read_phases(net, Settings())
    positive, phases, turn = reading.positive.grid, reading.grid, np.deg2rad([0, -120, 120])
    np.testing.assert_allclose(phases.voltage, np.outer(positive.voltage, np.exp(1j * turn)).ravel(), atol=1e-6)
    np.testing.assert_allclose(phases.shift, np.add.outer(positive.shift, turn).ravel())
    np.testing.assert_allclose(3 * 7 * positive.injection, [0, 0, -0.5 - 0.2j])  # of one phase
    np.testing.assert_allclose((phases.admittance @ phases.voltage)[3:6], 0, atol=1e-6)
