"""The cells of a reduced net that no voltage depends on, and those that a second row could make up for."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import unbalanced_nets
from fault_nets import with_fault_data
from judge import at_step, fault_error, solved, voltage_error, voltages
from nets import add_line, add_trafo, empty, feeder, frame, graph_net, shares
from pandapower.control import ConstControl
from pandapower.control.controller.DERController import DERController, QModelConstQ
from pandapower.timeseries import DFData, OutputWriter

import pp_reduce as ppr
from pp_reduce.adapters.pandapower.write.start_angles import without_correction


def rows(table, *columns):
    def cell(value):
        return pytest.approx(value, rel=2e-3, abs=1e-7, nan_ok=True) if isinstance(value, float) else value

    return [list(map(cell, row)) for row in table[list(columns)].to_numpy(object).tolist()]


def light_feeder(count=5):
    net = feeder(count, loads=[])
    net.sn_mva = 7.0
    return net


@pytest.mark.parametrize("study", ["ac", "dc"])
def test_a_merged_line_has_the_data_of_its_sections(study):
    net = light_feeder(4)
    net.f_hz = 60.0
    net.line[["length_km", "max_i_ka", "c_nf_per_km", "g_us_per_km"]] = [
        [1, 0.3, 200, 2],
        [2, 0.2, 200, 2],
        [1, 1, 200, 2],
    ]
    net.line[["type", "max_loading_percent"]] = [["cs", 50.0], ["cs", 90.0], ["cs", 100.0]]
    result = ppr.InversionReduction().apply(net, [3], study=study)
    columns = "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka type"
    assert rows(result.net.line, *columns.split(), "max_loading_percent") == [
        [0, 3, 4, 0.2, 0.3, 200, 2, 0.2, "cs", 75]
    ]
    assert not result.notes and result.net.impedance.empty and result.dropped.empty
    net.line.loc[1, "type"] = "ol"
    assert ppr.InversionReduction().apply(net, [3], study=study).net.line["type"].isna().all()


@pytest.mark.parametrize("study", ["ac", "dc"])
@pytest.mark.parametrize("upwards", [False, True])
def test_a_line_and_a_transformer_become_a_transformer_with_its_ratio_and_rating(study, upwards):
    net = empty(7.0)
    high, middle, low = pp.create_buses(net, 3, [110.0, 20.0, 20.0], index=[2, 1, 0] if upwards else None)
    pp.create_ext_grid(net, high), add_trafo(net, high, middle, 150, tap=2), add_line(net, middle, low, 4.0)
    net.trafo[["pfe_kw", "i0_percent", "max_loading_percent"]] = 0.0, 0.0, 80.0
    reduced = ppr.InversionReduction().apply(net, [low], study=study).net
    columns = "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv shift_degree vkr_percent vk_percent max_loading_percent"
    size = np.hypot(0.6 + 2, np.sqrt(64 - 0.36) + (3 if study == "ac" else 3 / 1.02))  # in DC, a ratio scales x
    assert rows(reduced.trafo, *columns.split()) == [[high, low, 10, 112.2, 20, 150, 2.6, size, 80]]
    assert reduced.impedance.empty and reduced.shunt.empty and reduced.line.empty


def test_split_and_summed_devices_share_their_sizes():
    net = light_feeder()
    pp.create_load(net, 1, 0.04, 0.008, sn_mva=0.08, name="mill", scaling=0.5), pp.create_load(net, 2, 0.02, 0.004)
    pp.create_sgen(net, 3, 0.04, sn_mva=0.2, max_p_mw=0.08)
    pp.create_storages(net, [1, 3], 0.004, [4.0, 12.0], soc_percent=[100.0, 20.0], sn_mva=0.4)
    apart, summed = (ppr.InversionReduction(aggregate=one).apply(net, [4]).net for one in (False, True))
    assert rows(apart.load, "name", "bus", "p_mw", "q_mvar", "sn_mva", "scaling") == [
        ["mill (from load 0)", 0, 0.03, 0.006, 0.06, 0.5],
        ["mill (from load 0)", 4, 0.01, 0.002, 0.02, 0.5],
        ["from load 1", 0, 0.01, 0.002, np.nan, 1],
        ["from load 1", 4, 0.01, 0.002, np.nan, 1],
    ]
    assert rows(apart.sgen, "p_mw", "sn_mva", "max_p_mw") == [[0.01, 0.05, 0.02], [0.03, 0.15, 0.06]]
    assert rows(summed.load, "name", "type", "p_mw") == [["equivalent load", "wye", mw] for mw in (0.025, 0.015)]
    assert rows(summed.storage, "sn_mva", "max_e_mwh", "soc_percent") == [[0.4, 6, 60], [0.4, 10, 28]]


def test_the_course_of_a_merged_line_runs_from_its_first_bus_whichever_way_its_parts_were_drawn():
    net = graph_net([(0, 1), (2, 1), (2, 3)])
    net.bus["geo"] = [json.dumps({"coordinates": [x, 0], "type": "Point"}) for x in range(4)]
    courses = [[[1, 0], [0.5, 1], [0, 0]], [[2, 0], [1.5, 2], [1, 0]]]
    net.line["geo"] = [*(json.dumps({"coordinates": one, "type": "LineString"}) for one in courses), None]
    (geo,) = ppr.InversionReduction().apply(net, [3]).net.line.geo
    assert json.loads(geo)["coordinates"] == [[0, 0], [0.5, 1], [1, 0], [1.5, 2], [2, 0], [3, 0]]


def test_only_what_refers_to_a_removed_row_or_a_changed_power_is_dropped():
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], loads=[1, 4])
    add_line(net, 3, 5, in_service=False), pp.create_load(net, 3, 0.1, in_service=False), pp.create_sgen(net, 1, 0.1)
    pp.create_switch(net, 2, 2, "l"), pp.create_switch(net, 1, 1, "l")
    pp.create_poly_cost(net, 1, "load", 1.0), pp.create_poly_cost(net, 0, "sgen", 1.0)
    measured = [("v", "bus", 2), ("p", "bus", 2), ("p", "bus", 1), ("v", "bus", 3), ("p", "load", 0), ("p", "load", 1)]
    for kind, table, element in measured:
        pp.create_measurement(net, kind, table, 1.0, 0.1, element)
    pp.create_group(net, ["bus", "line"], [[2, 3], [3]])
    result = ppr.InversionReduction(aggregate=True).apply(net, [1, 2, 5], study="dc")
    assert sorted(zip(result.dropped.table, result.dropped["index"], strict=True)) == [
        ("group", 0), ("group", 0), ("line", 5), ("load", 2), ("measurement", 1), ("measurement", 3),
        ("measurement", 5), ("poly_cost", 0), ("switch", 0),
    ]  # fmt: skip
    assert result.net.measurement.index.tolist() == [0, 2, 4] and result.net.poly_cost.et.tolist() == ["sgen"]
    assert rows(result.net.group, "element_type", "element_index") == [["bus", [2]]]


@pytest.mark.parametrize("enforced", [False, True])
def test_a_rei_generator_has_the_reactive_reserve_of_its_members(enforced):
    net = graph_net([(0, 1), (1, 2), (2, 3), (2, 4)], loads=[2])
    net.sn_mva, net.user_pf_options = 7.0, {"enforce_q_lims": enforced}
    pp.create_gens(net, [3, 4], [1.0, 2.0], 1.002, min_q_mvar=[-5.0, -6.0], max_q_mvar=[7.0, 9.0])
    given, reduced = solved(net).res_gen.q_mvar.sum(), solved(ppr.ReiReduction().apply(net, [1]).net)
    ((lowest, highest),) = reduced.gen[["min_q_mvar", "max_q_mvar"]].to_numpy() - reduced.res_gen.q_mvar.sum()
    assert (lowest, highest, reduced.gen.p_mw.sum()) == pytest.approx((-11 - given, 16 - given, 3), abs=1e-4)
    assert reduced.bus.name.dropna().tolist() == ["REI load", "REI gen"] and (reduced.bus.vn_kv == 20).all()


@pytest.mark.parametrize(("mw", "is_wide"), [(8.0, False), (14.0, True)])
def test_a_branch_across_more_than_thirty_degrees_takes_them_as_its_shift(mw, is_wide):
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 4)])
    net.sn_mva, net.line["x_ohm_per_km"] = 7.0, [0.3, 10, 10, 0.3]
    pp.create_gens(net, [2, 4], [0.0, mw], 1.0)
    result = ppr.WardReduction().apply(net, [1, 3, 4])
    angle = solved(net).res_bus.va_degree
    assert rows(result.net.trafo, "hv_bus", "lv_bus", "shift_degree") == [[1, 3, angle[1] - angle[3]]] * is_wide
    assert sum(note.startswith("1 equivalent branches span") for note in result.notes) == is_wide
    assert len(result.net.impedance) == (not is_wide) and voltage_error(net, result.net) < 1e-7


def test_profiles_of_both_powers_reach_the_ward_that_corrects_the_zip_shares():
    net = light_feeder(3)
    pp.create_load(net, 1, 3.0, 1.0, **shares(z=100)), pp.create_load(net, 2, 0.5, 0.1)
    net.line["length_km"], net.ext_grid["vm_pu"] = [1.0, 0.001], 1.08
    result = ppr.InversionReduction().apply(net, [1])
    assert result.net.ward.name.tolist() == ["ZIP correction"] and "on 1 buses" in " ".join(result.notes)
    profiles = {("load", "p_mw"): pd.DataFrame({0: [1.0], 1: [0.9]}), ("load", "q_mvar"): pd.DataFrame({0: [2.0]})}
    found, right = solved(at_step(result.net, result.map_profiles(profiles), 0)), solved(at_step(net, profiles, 0))
    np.testing.assert_allclose(found.res_ext_grid, right.res_ext_grid, rtol=1e-3)


def test_a_shunt_keeps_its_power_in_a_zone_of_another_voltage():
    net = light_feeder(3)
    low = pp.create_bus(net, 10.0)
    add_trafo(net, 2, low), pp.create_shunt(net, low, 0.0, 0.3, vn_kv=11.0), pp.create_load(net, 1, 1.0)
    pp.create_gen(net, low, 0.2, 1.03), pp.create_load(net, pp.create_bus(net, 20.0), 0.1)
    result = ppr.ZonalReduction({0: "a", 1: "b", 2: "b", low: "b", 4: "b"}).apply(net, [1], study="dc")
    assert rows(result.net.shunt, "bus", "vn_kv") == [[1, 22]] and rows(result.net.gen, "bus", "vm_pu") == [[1, 1]]
    assert rows(result.dropped, "table", "index") == [["bus", 4], ["load", 1]]
    assert rows(result.net.trafo, "hv_bus", "lv_bus", "vn_hv_kv", "vn_lv_kv", "vkr_percent") == [[0, 1, 20, 20, 0]]
    assert solved(result.net, "dc").res_trafo.p_hv_mw.tolist() == pytest.approx([0.8 + 0.3 / 1.21])


def test_expand_gives_a_moved_generator_and_a_ward_the_power_of_their_edited_rows():
    net = light_feeder(4)
    pp.create_gen(net, 3, 2.0, scaling=0.5), pp.create_ward(net, 2, 0.4, 0.0, 0.0, 0.0)
    result = ppr.InversionReduction(aggregate=False).apply(net, [1], study="dc")
    result.net.gen["p_mw"], result.net.ward["ps_mw"] = 3.0, 0.1
    full = result.expand()
    assert rows(full.gen, "p_mw", "scaling", "in_service") == [[3, 0.5, True]]
    np.testing.assert_allclose(full.res_line.p_from_mw, [-1.4, -1.4, -1.5])
    result.net.gen["in_service"] = False
    assert rows(result.expand().gen, "p_mw", "scaling", "in_service") == [[2, 0.5, False]]


def test_expand_refuses_a_net_without_results_and_one_that_did_not_converge():
    result = ppr.InversionReduction().apply(feeder(4), [2])
    failed, emptied = solved(result.net), solved(result.net)
    failed["converged"], emptied["res_bus"] = False, emptied.res_bus.iloc[:0]
    for net in (failed, emptied):
        with pytest.raises(ppr.InputError, match="holds no results"):
            result.expand(net)


@pytest.mark.parametrize("stays", [True, False])
def test_an_added_row_gets_a_free_index_with_its_results_switch_and_cost(stays):
    net = graph_net([(0, 1), (1, 2), (2, 3)], loads=[3, 2])
    result = ppr.WardReduction().apply(net, [1, 2] if stays else [1])
    index = pp.create_load(result.net, 1, 0.25, index=0)
    with pytest.warns(RuntimeWarning, match=r"added load \[0\] has the index \[2\]"):
        full = result.expand()
    pp.create_load(net, 1, 0.25)
    assert index == 0 and abs(voltages(full) - voltages(solved(net))).max() < 1e-5
    assert full.res_load.p_mw.to_dict() == pytest.approx({0: 0.5, 1: 0.5, 2: 0.25})


def phase_line():
    """Four buses at 20 kV, joined by equal cables."""
    net = light_feeder(4)
    net.sn_mva, net.ext_grid[list(unbalanced_nets.EXT_GRID)] = 0.7, list(unbalanced_nets.EXT_GRID.values())
    net.line[["c_nf_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km"]] = (
        200,
        0.8,
        1.2,
        120,
        0.0,
    )
    return net


def test_a_three_phase_line_has_the_zero_sequence_of_its_sections():
    result = ppr.InversionReduction().apply(phase_line(), [3], study="three_phase")
    columns = "length_km c_nf_per_km r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km"
    assert rows(result.net.line, *columns.split()) == [[3, 200, 0.8, 1.2, 120, 0]] and not result.notes


def test_three_phase_loads_are_summed_by_connection_and_a_shunt_reaches_the_slack():
    net = phase_line()
    pp.create_asymmetric_load(net, 1, 0.03, 0.06, 0.09, type="delta", scaling=0.5)
    pp.create_load(net, 2, 0.09, type="wye"), pp.create_shunt(net, 1, 0.3, 0.03)
    result = ppr.InversionReduction().apply(net, [3], study="three_phase")
    assert rows(result.net.asymmetric_load.round(3), "bus", "type", "p_a_mw", "p_b_mw", "p_c_mw") == [
        [0, "wye", 0.01, 0.01, 0.01],
        [0, "delta", 0.01, 0.02, 0.03],
        [3, "wye", 0.02, 0.02, 0.02],
        [3, "delta", 0.005, 0.01, 0.015],
    ]
    assert result.net.shunt.bus.tolist() == [3] and sum("onto a slack bus" in note for note in result.notes) == 1
    full, expanded = unbalanced_nets.solved(net), result.expand()
    for table in ("res_ext_grid_3ph", "res_bus_3ph"):
        np.testing.assert_allclose(expanded[table], full[table], atol=1e-5)
    assert result.compare().slack_error_mva < 1e-5


def test_a_capacitance_of_the_zero_sequence_alone_gets_its_row():
    net = phase_line()
    net.line[["c_nf_per_km", "c0_nf_per_km"]] = [[0, 0], [0, 0], [0, 120]]
    pp.create_asymmetric_load(net, 1, 1.0)
    reduced = ppr.InversionReduction().apply(net, [1], study="three_phase").net
    assert rows(reduced.impedance, "from_bus", "to_bus", "bf_pu") == [[1, 1, 0]]
    assert unbalanced_nets.error(net, reduced) < 1e-7


@pytest.mark.parametrize("study", ["ac", "dc"])
@pytest.mark.parametrize("backwards", [False, True])
def test_the_shifts_and_ratios_of_a_path_add_up_by_their_direction(study, backwards):
    net = light_feeder(2)
    middle, end = pp.create_buses(net, 2, 20.0)
    add_trafo(net, 1, middle, 12, tap=4), add_trafo(net, *[middle, end][:: -1 if backwards else 1], 5, tap=2)
    net.trafo[["pfe_kw", "i0_percent"]], sign = 0.0, -1 if backwards else 1
    reduced = ppr.InversionReduction().apply(net, [1, end], study=study).net
    assert rows(reduced.trafo, "hv_bus", "vn_hv_kv", "shift_degree") == [[1, 20.8 * 1.02**sign, 12 + 5 * sign]]
    assert reduced.impedance.empty and reduced.shunt.empty


@pytest.mark.parametrize(("degrees", "trafos"), [(8, 0), (40, 1), (150, 1)])
def test_a_ward_holds_only_a_large_shift_in_a_transformer(degrees, trafos):
    net = light_feeder(3)
    add_trafo(net, 2, low := pp.create_bus(net, 10.0), degrees)
    reduced = ppr.WardReduction().apply(net, [1, low]).net
    assert rows(reduced.trafo, "shift_degree") == [[degrees]] * trafos and len(reduced.impedance) == 1 - trafos


def test_two_shifters_side_by_side_become_one_with_the_mean_shift():
    net = light_feeder(3)
    end = pp.create_bus(net, 20.0)
    add_trafo(net, 2, end, 2), add_trafo(net, 2, end, 6)
    reduced = ppr.InversionReduction().apply(net, [1, end]).net
    assert rows(reduced.trafo, "shift_degree") == [[4]] and reduced.impedance.empty


def test_a_rei_bus_is_named_after_its_areas_and_has_only_a_region_that_all_its_devices_share():
    net = graph_net([(0, 1), *((1, bus) for bus in range(2, 7))], loads=range(2, 7))
    net.bus["area"], net.bus["zone"] = [1, 1, 2, 2, 3, 4, 5], [0, 0, 7, np.nan, 7, 7, 7]
    pp.create_sgens(net, [2, 3], 0.1), pp.create_gens(net, [4, 5], 0.1)
    reduced = ppr.ReiReduction().apply(net, [1]).net
    assert rows(reduced.bus.iloc[2:].sort_values("name").fillna(-1), "name", "area", "zone") == [
        ["REI gen, areas 3 4", -1, 7],
        ["REI load, areas 2 3 4 5", -1, -1],
        ["REI sgen, area 2", 2, -1],
    ]


@pytest.mark.parametrize("shift", [0, 150])
def test_the_dc_start_of_an_area_equivalent_has_the_true_angles_at_its_boundary(shift):
    net = graph_net([(1, 2), (2, 3), (3, 4), (4, 5)])
    net.sn_mva, net.ext_grid["va_degree"], net.line["r_ohm_per_km"] = 7.0, 20.0, 0.6
    net.line["length_km"] = [10.0, 10.0, 10.0, 1.0]
    add_trafo(net, 0, 1, shift), pp.create_gen(net, 5, 0.0, 1.0), pp.create_load(net, 3, 2.0)
    reduced = ppr.WardReduction().apply(net, [1, 4, 5]).net
    plain, true = without_correction(reduced, net), voltages(solved(net))[[1, 4]]
    missed = [np.angle(voltages(solved(one, "dc"), "dc")[[1, 4]] / true, deg=True) for one in (reduced, plain)]
    assert abs(missed[0]).max() < 1e-3 and abs(missed[1]).max() > 5 and voltage_error(plain, reduced) < 1e-7
    assert solved(reduced, "dc").res_bus.va_degree[1] == pytest.approx(20 - shift, abs=10)


@pytest.mark.parametrize(
    ("reduction", "words"),
    [
        (ppr.InversionReduction(voltages="nominal"), ["are missing"]),
        (ppr.InversionReduction(voltages="nominal", losses="quadratic"), ["added the buses", "are estimated"]),
        (ppr.WardReduction(voltages="nominal"), ["are missing", "taken as zero"]),
    ],
)
def test_the_notes_on_nominal_voltages(reduction, words):
    net = feeder(4, loads=[2])
    if isinstance(reduction, ppr.WardReduction):
        pp.create_gen(net, 3, 0.1)
    notes = reduction.apply(net, [1]).notes
    assert len(notes) == len(words) and all(any(one in note for note in notes) for one in words)


@pytest.mark.parametrize("working", [True, False])
def test_only_a_slack_in_service_spares_its_bus_the_zip_correction(working):
    net = light_feeder(3)
    pp.create_load(net, 1, 3.0, 1.0, **shares(z=100)), pp.create_load(net, 2, 0.5, 0.1)
    pp.create_ext_grid(net, 1, 1.04, in_service=working)
    net.ext_grid.loc[0, "vm_pu"] = 1.04
    reduced = ppr.InversionReduction().apply(net, [1]).net
    assert len(reduced.ward) == (not working) and voltage_error(net, reduced) < 1e-8


def test_a_link_to_a_removed_transformer_is_cleared_and_results_of_removed_rows_go():
    net = light_feeder(3)
    add_trafo(net, 2, pp.create_bus(net, 10.0)), pp.create_gen(net, 1, 0.1, power_station_trafo=0)
    net["bus_geodata"] = pd.DataFrame({"x": 0.0, "y": 0.0}, net.bus.index)
    result = ppr.InversionReduction().apply(net, [1])
    assert result.net.gen.power_station_trafo.isna().all() and result.net.bus_geodata.index.tolist() == [0, 1]
    assert rows(result.dropped, "table", "index") == [["gen", 0]]


@pytest.mark.parametrize(
    ("study", "ignored"), [("short_circuit", ["load"]), ("short_circuit_min", ["load", "motor", "sgen"])]
)
def test_a_fault_equivalent_lists_what_calc_sc_ignores_and_sums_the_converters(study, ignored):
    net = light_feeder(5)
    pp.create_load(net, 3, 0.1), pp.create_motor(net, 3, 0.1, 0.9), pp.create_sgen(net, 4, 0.1)
    with_fault_data(net, np.random.default_rng(0), earth=False)
    result = ppr.InversionReduction().apply(net, [2], study=study)
    assert sorted(result.dropped.table) == ignored and fault_error(net, result.net, study) < 1e-8
    has_converter = study == "short_circuit"
    assert rows(result.net.sgen, "bus", "p_mw", "q_mvar", "k") == [[2, 0, 0, 1]] * has_converter
    assert rows(result.net.ward, "bus", "ps_mw", "qs_mvar") == [[2, 0, 0]] * has_converter
    assert rows(result.net.line, "length_km", "c_nf_per_km", "endtemp_degree") == [[2, 0, 20]]
    notes = " ".join(result.notes)
    assert ("two-phase" in notes) == ("current_angle_degree" in notes) == has_converter
    assert "Single-phase faults are not" in notes and "low-voltage" not in notes and "converter angle" not in notes


def test_a_zero_sequence_that_floats_outside_leaves_earth_faults_exact():
    net = light_feeder(3)
    low, far = pp.create_buses(net, 2, 0.4)
    add_trafo(net, 2, low), add_line(net, low, far, 0.01)
    with_fault_data(net, np.random.default_rng(0))
    net.trafo["vector_group"], net.line["c0_nf_per_km"] = "Yy", 0.0
    assert fault_error(net, ppr.InversionReduction().apply(net, [2], study="short_circuit").net, fault="1ph") < 1e-8
    result = ppr.InversionReduction().apply(net, [1], study="short_circuit")
    assert fault_error(net, result.net, fault="1ph") < 1e-8
    assert "low-voltage" in " ".join(result.notes) and "Single-phase" not in " ".join(result.notes)


def test_a_delta_load_between_two_phases_stays_there_where_the_zero_sequence_divides_otherwise():
    net = phase_line()
    net.line[["c_nf_per_km", "c0_nf_per_km"]], net.line["r0_ohm_per_km"] = 0.0, [5.0, 0.8, 0.8]
    pp.create_asymmetric_load(net, 1, 0.03, type="delta", name="kiln")
    loads = ppr.InversionReduction(aggregate=False).apply(net, [3], study="three_phase").net.asymmetric_load
    assert rows(loads, "name", "type", "p_a_mw", "p_b_mw", "p_c_mw") == [
        ["kiln (from asymmetric_load 0)", "delta", mw, 0, 0] for mw in (0.02, 0.01)
    ]


def test_expand_scales_a_three_phase_load_by_the_mean_of_its_parts():
    net = phase_line()
    pp.create_asymmetric_load(net, 1, 0.03, 0.06, 0.0, scaling=0.5)
    result = ppr.InversionReduction(aggregate=False).apply(net, [3], study="three_phase")
    result.net.asymmetric_load["scaling"] = [0.5, 2.0]
    with pytest.warns(RuntimeWarning, match="scaled by their mean"):
        assert result.expand().asymmetric_load.scaling[0] == pytest.approx(1.0, rel=1e-3)


def test_a_dc_path_keeps_even_a_small_shift_in_a_transformer_and_a_ward_holds_it_as_power():
    net = light_feeder(3)
    add_trafo(net, 2, end := pp.create_bus(net, 20.0), 2)
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    path, area = (one.apply(net, [1, end], study="dc").net for one in (ppr.InversionReduction(), ppr.WardReduction()))
    assert rows(path.trafo, "shift_degree") == [[2]] and path.shunt.empty and area.trafo.empty
    mw = np.deg2rad(2) * 400 / (0.3 + 0.4 * np.sqrt(64 - 0.36))
    np.testing.assert_allclose(area.ward.ps_mw + area.ward.pz_mw, [-mw, mw])


@pytest.mark.parametrize("height", [[], [5]])
def test_a_merged_line_runs_through_what_is_known_of_its_course(height):
    def geo(kind, coordinates):
        return json.dumps({"coordinates": coordinates, "type": kind})

    net = feeder(3, loads=[])
    net.bus["geo"] = [geo("Point", [0, 0, *height]), None, None]
    net.line["geo"] = [geo("LineString", [[3, 0, 9], [0, 0, 9]]), None]
    assert json.loads(ppr.InversionReduction().apply(net, [2]).net.line.geo.iloc[0])["coordinates"] == [
        [0, 0, 9],
        [3, 0, 9],
    ]
    net.line["geo"] = [geo("LineString", [[3, 0]]), None]
    assert ppr.InversionReduction().apply(net, [2]).net.line.geo.isna().all()


def test_a_device_that_an_equivalent_absorbs_or_drops_has_no_weight():
    net = feeder(3, loads=[])
    pp.create_shunt(net, 2, 0.1), pp.create_shunt(net, 2, 0.1, in_service=False)
    places = ppr.InversionReduction().apply(net, [1]).injector_map
    assert places[["fate", "weight"]].values.tolist() == [["absorbed", 0], ["dropped", 0]]


def test_a_merged_line_gets_no_negative_charging_and_no_type_that_a_section_lacks():
    net = light_feeder(3)
    net.line["type"] = ["cs", None]
    pp.create_shunt(net, 1, 0.2, -0.1)
    reduced = ppr.InversionReduction().apply(net, [2]).net
    assert rows(reduced.line, "c_nf_per_km", "g_us_per_km", "type") == [[0, 0, None]]
    assert rows(reduced.shunt, "bus", "p_mw", "q_mvar") == [[0, -0.05, 0.1], [2, -0.05, 0.1]]
    net = phase_line()
    pp.create_shunt(net, 1, 0.5)
    assert ppr.InversionReduction().apply(net, [3], study="three_phase").net.line.c0_nf_per_km.tolist() == [0]


def test_a_shift_in_a_meshed_equivalent_gets_a_transformer_of_ten_percent():
    net = graph_net([(0, 1), (1, 3), (2, 3)])
    add_trafo(net, 3, low := pp.create_bus(net, 10.0), 150)
    trafos = ppr.WardReduction().apply(net, [1, 2, low]).net.trafo
    assert rows(trafos, "vk_percent", "shift_degree") == [[10, 150]] * 2


def test_a_ward_and_a_motor_move_as_constant_power():
    net = light_feeder(3)
    pp.create_ward(net, 2, 0.1, 0.0, 0.02, 0.03), pp.create_motor(net, 2, 0.1, 0.8)
    assert rows(ppr.InversionReduction(aggregate=False).apply(net, [1]).net.ward, "pz_mw", "qz_mvar") == [[0, 0]]
    assert not ppr.InversionReduction().apply(net, [1]).net.load[list(shares())].any(axis=None)


@pytest.mark.parametrize("name", [None, "", np.nan, 7])
def test_the_parts_of_a_device_without_a_text_as_its_name_give_only_their_origin(name):
    net = feeder(3, loads=[1])
    net.load["name"] = pd.Series([name], dtype=object)
    assert set(ppr.InversionReduction(aggregate=False).apply(net, [2]).net.load.name) == {"from load 0"}


def test_in_dc_a_load_without_zip_shares_arrives_whole_and_unchanged():
    net = feeder(5, loads=[4])
    net.line["length_km"], net.load[list(shares())] = [0.1, 0.7, 1.3, 1.9], np.nan
    for aggregate in (True, False):
        result = ppr.InversionReduction(aggregate=aggregate).apply(net, [1], study="dc")
        assert result.net.load.p_mw.tolist() == [pytest.approx(0.5) if aggregate else 0.5]


@pytest.mark.parametrize("ends", [(1, 3), (3, 1)])
def test_an_open_switch_to_a_removed_bus_is_dropped(ends):
    net = feeder(4)
    pp.create_switch(net, *ends, "b", closed=False)
    result = ppr.InversionReduction().apply(net, [1])
    assert result.net.switch.empty and rows(result.dropped, "table", "index") == [["switch", 0]]


def test_a_fixed_sgen_loses_its_bounds_when_it_moves_and_a_dispatched_one_keeps_them():
    net = feeder(3, loads=[])
    pp.create_sgens(net, [1, 1], 0.1, min_p_mw=0.0, max_p_mw=0.2, controllable=False)
    pp.create_sgen(net, 2, 0.1, min_p_mw=0.0, max_p_mw=0.3, controllable=True)
    reduced = ppr.InversionReduction(aggregate=False).apply(net, [2], study="dc_opf").net
    assert reduced.sgen.max_p_mw.dropna().to_dict() == {2: 0.3}


def test_the_renewal_starts_at_no_power_and_needs_some_that_has_moved():
    reduction = ppr.InversionReduction(renew_power=True)
    assert rows(reduction.apply(feeder(3), [1]).net.ward, "name", "ps_mw", "qs_mvar") == [["renewal", 0, 0]]
    assert reduction.apply(feeder(3, loads=[1]), [1]).net.controller.empty


def test_an_inverter_alone_takes_over_its_profile_and_adds_no_ward_without_renewal():
    net = light_feeder(3)
    pp.create_sgen(net, 2, 0.5, sn_mva=1.0), DERController(net, [0], q_model=QModelConstQ(0.1))
    ConstControl(net, "sgen", "p_mw", [0], [0], DFData(frame(0, 0.1, 0.2)))
    result = ppr.InversionReduction(renew_power=False).apply(net, [1])
    assert result.net.ward.empty and len(result.net.controller) == 1


def test_the_dropped_rows_of_all_parts_are_counted_through():
    net = with_fault_data(feeder(3, loads=[2]), np.random.default_rng(0))
    add_line(net, 0, 2, in_service=False), OutputWriter(net)
    assert ppr.InversionReduction().apply(net, [1]).dropped.index.tolist() == [0, 1]
    del net["output_writer"]
    assert ppr.InversionReduction().apply(net, [1], study="short_circuit").dropped.index.tolist() == [0, 1]


@pytest.mark.parametrize(("study", "is_bounded"), [("dc_opf", True), ("ac_opf", False)])
def test_a_whole_fixed_sgen_keeps_its_bounds_only_with_its_power(study, is_bounded):
    net = feeder(3, loads=[])
    pp.create_sgen(net, 2, 0.1, min_p_mw=0.0, max_p_mw=0.1, controllable=False)
    sgen = ppr.InversionReduction(aggregate=False).apply(net, [1], study=study).net.sgen
    assert sgen.max_p_mw.notna().tolist() == [is_bounded] and not sgen.reactive_capability_curve.any()


def test_a_measurement_follows_a_folded_bus_and_goes_with_a_power_that_changed():
    net = graph_net([(0, 1), (2, 3)], loads=[3])
    pp.create_switch(net, 1, 2, "b"), pp.create_sgen(net, 0, 0.1)
    pp.create_measurement(net, "p", "line", 1.0, 0.1, 0, side=1)
    pp.create_measurement(net, "p", "load", 0.5, 0.1, 0), pp.create_measurement(net, "p", "sgen", 0.1, 0.1, 0)
    reduced = ppr.InversionReduction(aggregate=False).apply(net, [2], keep_branches={"line": []}).net
    assert rows(reduced.measurement, "element_type", "side") == [["line", 2], ["sgen", None]]


def test_a_dropped_line_has_the_reason_why_it_carried_nothing():
    net = feeder(3)
    add_line(net, 0, 2, in_service=False)
    assert ppr.InversionReduction().apply(net, [1]).dropped.reason.tolist() == [
        "it was switched off or unsupplied, and a bus of it was removed"
    ]


def test_in_three_phases_an_idle_load_moves_whole_and_bare_lines_leave_no_shunt():
    net = phase_line()
    net.line[["c_nf_per_km", "c0_nf_per_km"]] = 0.0
    pp.create_asymmetric_load(net, 3, 0.03, in_service=False), pp.create_asymmetric_load(net, 3, 0.03, scaling=0.5)
    result = ppr.InversionReduction(aggregate=False).apply(net, [2], study="three_phase")
    assert rows(result.net.asymmetric_load, "bus", "in_service") == [[2, False], [2, True]]
    assert result.net.impedance.empty and result.net.shunt.empty and unbalanced_nets.error(net, result.net) < 1e-7
    assert result.expand().converged
    failed = unbalanced_nets.solved(result.net)
    failed["converged"] = False
    with pytest.raises(ppr.InputError, match="no results of runpp_3ph"):
        result.expand(failed)
