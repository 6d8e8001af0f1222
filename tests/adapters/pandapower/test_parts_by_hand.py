"""Small parts of the adapter whose slips a whole reduction hides, each against values by hand."""

from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.sparse as sp
from fault_nets import with_fault_data
from judge import with_faults
from nets import add_trafo, feeder, graph_net, market
from pandapower.control import ConstControl
from pandapower.control.controller.DERController import DERController, QModelConstQ
from pandapower.timeseries import DFData

import pp_reduce as ppr
from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.adapters.pandapower.analysis import expand, zoning
from pp_reduce.adapters.pandapower.analysis.batch import iteration
from pp_reduce.adapters.pandapower.analysis.redispatch import solved_scenarios
from pp_reduce.adapters.pandapower.control.inverters import Inverters
from pp_reduce.adapters.pandapower.mapping import cells, tracing
from pp_reduce.adapters.pandapower.short_circuit import sources
from pp_reduce.adapters.pandapower.write import response, start_angles
from pp_reduce.adapters.pandapower.write.branches import BranchRows, Pairs
from pp_reduce.adapters.pandapower.write.geodata import bus_coordinates
from pp_reduce.studies.study import Study


@pytest.mark.parametrize(
    ("power", "change", "is_ward", "expected"),
    [
        ([0.4, -0.1], 0.6, True, [0.8, -0.2]),  # mostly load: both are scaled
        ([0.3, -0.2], 0.05, True, [0.03, 0.02]),  # they cancel: each takes a part by its size
        ([0.3, -0.2], 0.05, False, [0.15, -0.1]),  # a row of one kind is scaled, up to twice its power
        ([0.3, -0.2], 0.15, False, [0.09, 0.06]),
        ([0.3, -0.3], 0.06, False, [0.03, 0.03]),
        ([0.0, 0.0], 0.06, True, [0.03, 0.03]),
    ],
)
@pytest.mark.parametrize("weight", [1.0, -0.25])
def test_the_change_of_a_shared_row_is_spread_over_its_devices(power, change, is_ward, expected, weight):
    weights, power = sp.csr_array(np.full((1, 2), weight)), np.array(power)
    found = tracing.spread_change(weights, power, weights @ power, np.array([weight * change]), np.array([is_ward]))
    np.testing.assert_allclose(found, expected)


def test_only_wards_that_all_grow_alike_count_as_scaled():
    weights, power = sp.csr_array(np.kron(np.eye(2), [1.0, 1.0])), np.array([0.3, -0.2, 0.6, -0.4])
    for growth, expected in ((1.0, power), (1.001, np.abs(power) / 5 * [1, 1, 1.001, 1.001])):
        change = weights @ power * [1, growth]
        np.testing.assert_allclose(
            tracing.spread_change(weights, power, weights @ power, change, np.ones(2, bool)), expected
        )
    shares, values = sp.csr_array([[0.1, 0], [0.3, 0], [9, 1]]), np.array([1.0, 5, 7])
    np.testing.assert_allclose(tracing.weighted_mean(shares, values, np.array([True, True, False]), -1), [4, -1])


def test_cells_are_found_read_and_written_by_row_and_phase():
    net = feeder(2, loads=[])
    pp.create_asymmetric_load(net, 1, 1.0, 2.0, 3.0, 0.1, 0.2, 0.3, index=4, scaling=0.5)
    pp.create_sgen(net, 0, 7.0, 8.0, index=0, in_service=False)
    tables = np.array(["asymmetric_load", "asymmetric_load", "sgen"], dtype=object)
    own = cells.Cells(tables, np.array([4, 4, 0]), np.array([2, 0, 0]), np.ones(3))
    assert [part.tolist() for part in (*own.find("asymmetric_load", [9, 4]), *own.find("sgen", [0]))] == [
        [1],
        [1],
        [2],
        [0],
    ]
    np.testing.assert_allclose(own.read(net), [[3 + 0.3j, 1 + 0.1j, 7 + 8j], [0.5, 0.5, 0]])
    own.write(net, np.array([5 + 6j, 1j, 2]))
    assert net.asymmetric_load.loc[4, ["p_a_mw", "p_b_mw", "p_c_mw", "q_c_mvar"]].tolist() == [0, 2, 5, 6]
    assert (own.buses(net).tolist(), own.sign.tolist()) == ([1, 1, 0], [-1, -1, 1])
    two = cells.Cells(tables[[2, 2]], np.array([0, 5]), np.zeros(2, dtype=int), np.ones(2))
    with pytest.raises(ppr.InputError, match=r"sgen \[5\].*have been dropped"):
        two.read(net)


def test_portions_of_steps_cover_each_step_once():
    for width, sizes in ((400_000, [2, 2, 1]), (0, [5]), (3_000_000, [1] * 5)):
        portions = list(cells.chunks(5, width))
        assert list(map(len, portions)) == sizes and np.concatenate(portions).tolist() == list(range(5))


@pytest.mark.parametrize("part", [1, 1j])
def test_an_inverter_goes_a_damped_step_and_rests_within_its_tolerances(part):
    net = feeder(2)
    pp.create_sgen(net, 1, 0.5, sn_mva=2.0)
    controller = DERController(net, [0], damping_coef=4, max_p_error=1e-3, max_q_error=2e-3)
    origin = cells.Cells(np.array(["sgen"], dtype=object), np.array([0]), np.array([0]), np.ones(1))
    law, power = Inverters.of([controller], origin), np.array([100.0 * part])
    allowed = (1e-3 if part == 1 else 2e-3) + 1e-3
    for factor in (0.99, -1.01):
        following, rests = law.towards(power, power + 4 * factor * allowed * part)
        assert following == pytest.approx(power + factor * allowed * part, abs=1e-12) and rests == (factor > 0)
    assert law.target(np.array([[0.3j, 0.3j]]), np.array([[-0.2, 0.1]]), np.ones((1, 2))).tolist() == [
        [0.3j, 0.1 + 0.3j]
    ]


@pytest.mark.parametrize(("level", "is_refused"), [(0, False), (1, True)])
def test_the_batch_solver_needs_all_inverters_on_one_level(level, is_refused):
    net = feeder(4)
    pp.create_sgens(net, [1, 3], 0.5, sn_mva=1.0)
    for row in (0, 1):
        DERController(net, [row], q_model=QModelConstQ(0.2))
    result = ppr.InversionReduction().apply(net, [1])
    result.net.controller.loc[0, "level"] = level
    if is_refused:
        with pytest.raises(ppr.InputError, match="on another level"):
            result.run_timeseries(1, solver="batch")
    else:
        np.testing.assert_allclose(result.run_timeseries(1, solver="batch").inverter_q_mvar, [[0.2, 0.2]], atol=1e-6)


def test_an_added_plant_takes_its_controllers_and_its_measurement_to_its_new_index():
    net = feeder(4)
    pp.create_sgens(net, [2, 3], 0.1)
    net.ext_grid.index = [1]  # the same index in another table must stay
    result = ppr.WardReduction().apply(net, [1])
    pp.create_sgens(result.net, [0, 1], 0.5, sn_mva=[1.0, 2.0], index=[7, 1])
    DERController(result.net, [1, 7], q_model=QModelConstQ(0.2))
    ConstControl(result.net, "sgen", "scaling", 1, "sun", DFData(pd.DataFrame({"sun": [0.5]})))
    ConstControl(result.net, "ext_grid", "vm_pu", 1, "held", DFData(pd.DataFrame({"held": [1.0]})))
    with pytest.warns(RuntimeWarning, match=r"added sgen \[1\] has the index \[8\]"):
        run = result.run_timeseries(solver="batch")
    assert run.inverter_q_mvar["sgen"].loc[0].to_dict() == pytest.approx({8: 0.2, 7: 0.2}, abs=1e-6)


def test_the_fault_levels_of_the_check_are_those_of_calc_sc(monkeypatch):
    monkeypatch.setattr(sources, "_COLUMNS_AT_ONCE", 2)
    net = feeder(3, loads=[])
    net.sn_mva = 7.0
    pp.create_sgens(net, [1, 2], 0.1)
    with_fault_data(net, np.random.default_rng(0))
    with_converters = sources.fault_circuit(net, Study.SHORT_CIRCUIT).levels(np.arange(3), True)
    expected = [with_faults(net, fault=fault).res_bus_sc.ikss_ka for fault in ("3ph", "1ph")]
    net.sgen["in_service"] = False
    levels = sources.fault_circuit(net, Study.SHORT_CIRCUIT).levels(np.arange(3), True)
    np.testing.assert_allclose((with_converters + 0.1 * levels) * 7 / 20 / np.sqrt(3), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("admittance", "is_split"),
    [(3 - 4j, False), (-3 - 4j, True), (3 + 0.5j, True), (-0.5 - 0.5j, True), (-0.5 - 0.7j, False)],
)
def test_only_a_rei_branch_unlike_any_line_and_with_a_noticeable_conductance_is_split(admittance, is_split):
    series, one = np.array([admittance]), np.array([0])
    pairs = Pairs(one, one, one + 1, -series, -series, one == 1)
    selection, own = SimpleNamespace(shunts=np.ones(1)), sp.csr_array(np.diag([4.0, 50.0]))
    layout = SimpleNamespace(equivalent=SimpleNamespace(rei=True, selection=selection, admittance=own))
    rows = start_angles.with_true_dc_susceptances(
        layout, [BranchRows("impedance", pairs, {}, series, series, 0 * one)], 7
    )
    assert len(rows) == 1 + is_split and sum(new.backward[0] for new in rows) == pytest.approx(admittance)
    if is_split:
        assert rows[1].forward[0] == pytest.approx(1j * (20 * abs(admittance.real) + abs(admittance.imag)))


def test_a_bus_takes_part_in_a_transfer_by_the_power_of_its_devices():
    net = feeder(4, loads=[])
    net.sn_mva = 2.0
    pp.create_loads(net, [1, 2], [2.0, 4.0], 9.0, controllable=False), pp.create_load(net, 3, 5.0, in_service=False)
    pp.create_sgen(net, 2, 2.0, min_p_mw=0.0, max_p_mw=1.0, controllable=True)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "sgen"], [2.0, 1.0])
    reading = read_model(net, Study.DC, Settings()).reading
    np.testing.assert_allclose(zoning._participation(reading, []), np.array([0, 1, 3, 0]) + 1e-3)
    found = zoning._participation(reading, solved_scenarios(net, ()))
    np.testing.assert_allclose(found, np.array([2.5, 1, 2.5, 0]) + 1.5e-3)


def test_the_note_on_border_flows_gives_their_error():
    """The power of bus 2 or of bus 3 leaves their zone on other ties, which one set of borders cannot tell apart."""
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 0)], loads=[2, 3])
    net.sn_mva, profiles = 7.0, {("load", "p_mw"): pd.DataFrame({0: [1.0, 0.0], 1: [0.0, 1.0]})}
    result = ppr.ZonalReduction({0: "a", 1: "b", 2: "c", 3: "c"}, profiles).apply(net, study="dc")
    error = np.sqrt(6 * 0.125**2 / (3 * 0.5**2 + 2 * 0.25**2 + 0.75**2))
    assert result.notes[0] == f"In the 2 scenarios given, the border flows are off by {100 * error:.2g} % rms."


def test_relief_stands_at_both_ends_of_a_kept_limit_at_ten_times_the_highest_price():
    net = graph_net([(0, 1), (1, 2), (1, 3)])
    net.sn_mva, net.line["max_i_ka"], net.line["max_loading_percent"] = 7.0, 1 / 20 / np.sqrt(3), [100.0, 900, 900]
    pp.create_load(net, 0, 3.0, controllable=False), pp.create_gens(net, [2, 3], 0.0, min_p_mw=0.0, max_p_mw=2.0)
    pp.create_poly_costs(net, [0, 0, 1], ["ext_grid", "gen", "gen"], [50.0, 10.0, 20.0])
    result = ppr.DispatchClusterReduction(2).apply(net, study="dc_opf")
    relief = result.net.sgen[["bus", "p_mw", "q_mvar", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]]
    np.testing.assert_allclose(relief, [[bus, 0, 0, *bounds, 0, 0] for bus in (0, 1) for bounds in ((0, 6), (-6, 0))])
    assert result.net.poly_cost.cp1_eur_per_mw[3:].tolist() == pytest.approx([500, -500] * 2)
    assert result.net.gen.bus.tolist() == [1, 1] and result.net.ward.empty
    assert "'relief' cost 500 for each MW" in result.notes[1]
    assert result.dispatch_errors().loc[:, ["cost_error", "relief_mw"]].abs().max(axis=None) < 1e-9


def test_a_place_has_two_coordinates_and_a_bus_without_one_has_none():
    net = feeder(2)
    add_trafo(net, 1, pp.create_bus(net, 10.0))
    net.bus["geo"] = ['{"coordinates": [1, 2, 3], "type": "Point"}', None, "somewhere"]
    np.testing.assert_array_equal(bus_coordinates(net), [[1, 2], [np.nan] * 2, [np.nan] * 2])


def test_the_transfers_of_a_zonal_fit_are_as_large_as_the_base_case():
    assert zoning._beside(np.array([3.0, -4]), np.array([10.0, 0])).tolist() == [6, -8]
    assert zoning._beside(np.zeros(2), np.array([10.0, 0])).tolist() == [0, 0]


@pytest.mark.parametrize(("miss", "share"), [(-1.0, 0.1), (0.25, 0.2 / 0.75), (0.9, 0.4), (1.5, 0.2), (-99.0, 0.01)])
def test_inverters_take_the_step_that_would_have_met_their_target(miss, share):
    """A step of 0.2 has turned a miss of 1 into this one. The next is at most twice as long."""
    assert iteration._next_share(np.array([0.2]), np.ones((1, 1)), np.full((1, 1), miss)) == pytest.approx([share])


@pytest.mark.parametrize(("found", "worst"), [([0.9, 3.0, 7], 3.0), ([0.2, 3.0, 7], 0.2), ([-0.5, 3.0, 7], -0.5)])
def test_the_worst_factor_of_a_response(found, worst):
    assert response._worst_factor(np.array(found), np.array([1.0, 1, 0])) == worst


def test_a_branch_without_results_draws_nothing_from_its_buses():
    net = feeder(3, loads=[])
    results = {"line": pd.DataFrame({"p_from_mw": [2.0, np.nan], "p_to_mw": [-1.5, np.nan]})}
    assert expand._drawn(net, results, "p_mw").tolist() == [2, -1.5, 0]


def test_a_device_in_two_rows_takes_the_mean_of_their_changes():
    """Row 0 holds a quarter of both devices, and row 1 half of the first. Row 2 holds nothing."""
    weights, is_ward = sp.csr_array([[0.25, 0.25], [0.5, 0], [0, 0]]), np.zeros(3, dtype=bool)
    for power in ([0.0, 0.0], [1.0, -1.0]):
        found = tracing.spread_change(weights, np.array(power), weights @ power, np.array([0.1, 0.2, 9]), is_ward)
        np.testing.assert_allclose(found, [0.2 / 3 + 0.8 / 3, 0.2])
    found = tracing.spread_change(weights[:1], np.zeros(2), np.zeros(1), np.ones(1), is_ward[:1])
    np.testing.assert_allclose(found, [2, 2])


def test_a_device_without_a_row_takes_no_part_of_a_change():
    weights, power = sp.csr_array([[1.0, 0]]), np.ones(2)
    assert tracing.spread_change(weights, power, np.ones(1), np.ones(1), np.zeros(1, bool)).tolist() == [1, 0]


def test_the_offset_of_a_dispatch_cluster_is_active_power_that_adds_up_to_nothing():
    """Line 2 carries 0.6 of what the generator gives on bus 1, and 0.8 once it stands on bus 2."""
    net = market(graph_net([(0, 1), (1, 2), (2, 0)], loads=[0] * 8), [9.0, 9.0, 1.0], 1)
    net.sn_mva, net.line["length_km"] = 7.0, [3.0, 1.0, 1.0]
    result = ppr.DispatchClusterReduction(2).apply(net, study="dc_opf")
    mw = 1 / 0.6
    np.testing.assert_allclose(result.net.ward[["ps_mw", "qs_mvar"]], [[1 / 0.8 - mw, 0], [mw - 1 / 0.8, 0]])
    assert ppr.run_opf(result.net).cost[0] == pytest.approx(mw * 10 + (4 - mw) * 50)
