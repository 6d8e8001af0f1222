"""Short-circuit studies against calc_sc on the full net."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pytest
from fault_nets import random_fault_net, with_fault_data
from hypothesis import example, given, settings
from hypothesis import strategies as st
from judge import assert_nothing_dangles, assert_same_tables, fault_error, solved, through_json, with_faults
from nets import add_line, add_trafo, bundled, feeder, seeds
from pandapower.shortcircuit import calc_sc

import pp_reduce as ppr
from pp_reduce.adapters.pandapower.short_circuit import write

REDUCTIONS = [
    ppr.WardReduction(),
    ppr.InversionReduction(),
    ppr.KronReduction(),
    ppr.Chain([ppr.RadialReduction(), ppr.DegreeTwoReduction(preserve_injectors=False)], until_stable=True),
]


def small_net(earth=True):
    net = feeder(5)
    add_trafo(net, 2, low := pp.create_bus(net, 10.0))
    pp.create_gen(net, low, 0.5), pp.create_sgen(net, 4, 0.5), pp.create_motor(net, 3, 0.2, 0.85)
    return with_fault_data(net, np.random.default_rng(0), earth)


def check_random_net(seed, reduction, study):
    net, keep = random_fault_net(seed)
    before = copy.deepcopy(net)
    result = reduction.apply(net, keep, study=study)
    assert_same_tables(before, net), assert_nothing_dangles(result.net)
    assert not any("differs from" in note for note in result.notes)
    for fault in ("3ph", "2ph", "1ph") if "r0_ohm_per_km" in net.line else ("3ph",):
        assert fault_error(net, through_json(result.net), study, fault) < 1e-6, fault


@pytest.mark.slow
@given(seeds, st.sampled_from(REDUCTIONS), st.sampled_from(["short_circuit", "short_circuit", "short_circuit_min"]))
@example(3573, REDUCTIONS[1], "short_circuit")  # an impedance that is not reciprocal
@settings(max_examples=8)
def test_fault_currents_are_the_full_nets(seed, reduction, study):
    check_random_net(seed, reduction, study)


@pytest.mark.parametrize(("name", "keep"), [("mv_oberrhein", [39, 80, 190]), ("example_multivoltage", [32, 37, 45])])
def test_nets_of_others(name, keep):
    net = with_fault_data(bundled(name), np.random.default_rng(0), earth=False)
    result = ppr.WardReduction().apply(net, keep, study="short_circuit")
    assert len(result.net.bus) <= 5 and fault_error(net, result.net) < 1e-8


@pytest.mark.slow
def test_an_outage_in_the_area_gives_the_full_nets_currents():
    net = small_net()
    add_line(net, 0, 1, 2.0), with_fault_data(net, np.random.default_rng(0))
    net.sgen["current_angle_degree"] = -70.0
    result = ppr.WardReduction().apply(net, [0, 1], study="short_circuit")
    for one in (net, result.net):
        one.line.loc[0, "in_service"] = False
    assert max(fault_error(net, result.net, fault=fault) for fault in ("3ph", "1ph")) < 1e-8
    expanded = result.expand(with_faults(result.net, fault="1ph"))
    np.testing.assert_allclose(expanded.res_bus_sc.ikss_ka, with_faults(net, fault="1ph").res_bus_sc.ikss_ka)


@pytest.mark.parametrize("edit", ["switch on", "resize", "new sgen", "new gen"])
def test_a_source_can_be_added_switched_on_or_resized(edit):
    net = small_net()
    idle = pp.create_sgen(net, 1, 5.0, sn_mva=8.0, k=1.2, in_service=False)
    result = ppr.WardReduction().apply(net, [1], study="short_circuit")
    seen = with_faults(result.net).res_bus_sc.loc[1]
    for one, is_reduced in ((net, False), (result.net, True)):
        if edit == "new gen":
            pp.create_gen(one, 1, 5.0, vn_kv=20.0, sn_mva=8.0, xdss_pu=0.2, rdss_ohm=0.5, cos_phi=0.8)
        elif edit == "new sgen":  # as the note says
            angle = {"current_angle_degree": -np.degrees(np.arctan2(seen.xk_ohm, seen.rk_ohm))} if is_reduced else {}
            pp.create_sgen(one, 1, 5.0, sn_mva=8.0, k=1.2, **angle)
        else:
            one.sgen.loc[idle, ["in_service", "sn_mva"]] = True, 30.0 if edit == "resize" else 8.0
    assert fault_error(net, result.net) < (1e-3 if edit == "new gen" else 1e-8)
    assert any("Give a new sgen one too" in note for note in result.notes)
    if edit.startswith("new"):
        with pytest.raises(ppr.InputError, match="added to"):
            result.expand()


def test_compare_gives_each_current_of_each_fault_and_the_notes_say_which_are_approximate():
    net = small_net(earth=False)
    net.sgen.loc[1] = net.sgen.loc[0]
    net.sgen.loc[1, "bus"] = 5
    result = pickle.loads(pickle.dumps(ppr.WardReduction().apply(net, [1], study="short_circuit")))
    errors = result.compare().fault_errors
    full, reduced = (with_faults(one, fault="2ph", ip=True).res_bus_sc.loc[[0, 1]] for one in (net, result.net))
    assert errors.loc["2ph", "ip"] == pytest.approx((reduced.ip_ka / full.ip_ka - 1).abs().max())
    assert (
        errors.ith.notna().all()
        and errors.index.tolist() == ["3ph", "2ph"]
        and errors.ikss["3ph"] < 1e-10 < errors.ikss["2ph"]
    )
    notes = " ".join(result.notes)
    assert "ip and ith, and ikss of two-phase faults, are approximate" in notes and "ext_grid.x0x_max" in notes
    assert set(result.dropped.table) == {"load"}
    assert result.injector_map.groupby("table").fate.last().to_dict() == {
        "gen": "absorbed", "load": "dropped", "motor": "absorbed", "sgen": "aggregated",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("table", "column", "study"),
    [
        ("ext_grid", "s_sc_max_mva", "short_circuit"),
        ("gen", "xdss_pu", "short_circuit"),
        ("sgen", "k", "short_circuit"),
        ("motor", "lrc_pu", "short_circuit"),
        ("line", "endtemp_degree", "short_circuit_min"),
    ],
)
def test_missing_data_is_named(table, column, study):
    net = small_net()
    for rows in (net[table].assign(**{column: np.nan}), net[table].drop(columns=column)):
        net[table] = rows
        with pytest.raises(ppr.InputError, match=rf"{table} \[0.*{column} is missing") as caught:
            ppr.RadialReduction().apply(net, study=study)
        assert (caught.value.table, caught.value.column) == (table, column)


@pytest.mark.slow
def test_results_of_another_study_are_refused():
    net = small_net()
    result = ppr.WardReduction().apply(net, [1], study="short_circuit")
    for other in (solved(result.net, "dc"), with_faults(result.net, "short_circuit_min")):
        with pytest.raises(ppr.InputError, match="reduced for study='short_circuit'"):
            result.expand(other)
    with pytest.raises(ppr.InputError, match="reduced for study='short_circuit', and is wrong for 'ac'"):
        ppr.KronReduction().apply(through_json(result.net))
    flow = ppr.KronReduction().apply(net)
    with pytest.raises(ppr.InputError, match="no results for study='ac'"):
        flow.expand(with_faults(flow.net))


def test_an_island_keeps_a_generator_and_a_power_station_stays_whole():
    net = small_net()
    net.gen["power_station_trafo"], net.trafo["power_station_unit"] = 0, True
    assert "correction factor" in ppr.WardReduction().apply(net, [5], study="short_circuit").protected[2]
    net.line.loc[0, "in_service"] = False
    result = ppr.WardReduction().apply(net, [4], study="short_circuit")
    assert "last source" in result.protected[5] and fault_error(net, result.net) < 1e-8


@pytest.mark.slow
def test_expand_repeats_the_last_fault_also_after_a_file():
    net = small_net()
    result = ppr.WardReduction().apply(net, [1], study="short_circuit")
    calc_sc(result.net, fault="2ph")
    for solved_net in (None, through_json(result.net)):
        found = result.expand(solved_net).res_bus_sc.ikss_ka
        np.testing.assert_allclose(found, with_faults(net, fault="2ph").res_bus_sc.ikss_ka)
    with pytest.raises(ppr.InputError, match="does not keep the arguments"):
        result.expand(through_json(with_faults(result.net, r_fault_ohm=5)))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".m", ".mat", ".raw"])
def test_no_power_flow_format_takes_the_net(suffix, tmp_path):
    reduced = ppr.WardReduction().apply(small_net(), [1], study="short_circuit").net
    with pytest.raises(ppr.FileError, match="short_circuit"):
        ppr.write(reduced, tmp_path / f"net{suffix}")
    ppr.write(reduced, tmp_path / "net.xlsx")
    assert ppr.read(tmp_path / "net.xlsx")["reduced_for_study"] == "short_circuit"


def test_a_zero_sequence_that_differs_by_direction_keeps_both_directions():
    net = feeder(4, loads=[])
    net.line = net.line.drop(1)
    pp.create_impedance(net, 1, 2, 0.002, 0.004, 1.0), pp.create_ext_grid(net, 3)
    with_fault_data(net, np.random.default_rng(0))
    net.impedance[["rtf0_pu", "xtf0_pu"]] *= 2
    reduced = ppr.WardReduction().apply(net, [0, 3], study="short_circuit").net
    assert len(reduced.bus) == 2 and fault_error(net, reduced, fault="1ph") < 1e-9


@pytest.mark.parametrize("column", ["xft_pu", "xft0_pu"])
def test_apply_notices_an_equivalent_with_other_fault_currents(column, monkeypatch):
    append = write.append_branches

    def spoilt(rows, branches, count):
        for new in branches:
            for name in {"xft_pu": ["xft_pu", "x_ohm_per_km"], "xft0_pu": ["xft0_pu", "x0_ohm_per_km"]}[column]:
                if name in new.columns:
                    new.columns[name] = 1.01 * new.columns[name]
        return append(rows, branches, count)

    monkeypatch.setattr(write, "append_branches", spoilt)
    with pytest.warns(RuntimeWarning, match="of its fault current"):
        result = ppr.WardReduction().apply(small_net(), [0, 4], study="short_circuit")
    assert any("of its fault current" in note for note in result.notes)
