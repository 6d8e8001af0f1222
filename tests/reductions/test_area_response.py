"""An equivalent that replaces generators answers a change as the full net does, or says that it does not."""

import copy
import re
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved, through_json, voltage_error, voltages
from nets import add_line, add_trafo, bundled, empty, feeder, graph_net, shares
from pandapower.contingency import run_contingency

import pp_reduce as ppr

KINDS = [ppr.WardReduction(), ppr.WardReduction(kind="extended"), ppr.ReiReduction()]


def corridor(count=9, mw=100.0, mvar=0.0):
    """A slack feeds the last bus through lines of 0.1 pu. Each bus between has a generator and a capacitor."""
    net = empty(100.0)
    pp.create_buses(net, count, 100.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, range(count - 1), range(1, count), 1.0, 0.0, 10.0, 0.0, 1.0)
    pp.create_gens(net, range(1, count), 0.0, 1.0)
    pp.create_shunts(net, range(1, count - 1), -mvar)
    pp.create_load(net, count - 1, mw)
    return net


def step_response(net, bus, p_mw=0.0, q_mvar=0.0):
    """Of angle and magnitude, to power injected at a bus."""
    changed = copy.deepcopy(net)
    pp.create_sgen(changed, bus, p_mw, q_mvar)
    change = solved(changed).res_bus.loc[bus] - solved(net).res_bus.loc[bus]
    return change.va_degree, change.vm_pu


def noted_factors(result):
    return [float(number) for number in re.findall(r"moves (-?[\d.]+) times", " ".join(result.notes))]


@pytest.fixture(scope="module")
def texas(data_dir):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ppr.read(data_dir / "matpower" / "case_ACTIVSg2000.m")


@pytest.mark.parametrize("reduction", [*KINDS[:2], ppr.WardReduction(aggregate=False)], ids=repr)
def test_capacitors_between_generators_do_not_change_the_transfer_reactance(reduction):
    net = corridor(mw=20.0, mvar=200.0)
    reduced = reduction.apply(net, [8]).net
    assert voltage_error(net, reduced) < 1e-8
    # 1 MW over eight lines of 0.1 pu on 100 MVA turns the end by 0.008 radians.
    assert np.deg2rad(step_response(reduced, 8, 1.0)[0]) == pytest.approx(0.008, rel=0.03)


def test_the_same_capacitors_as_admittances_turn_the_sign_and_that_is_said():
    net = corridor(mw=20.0, mvar=200.0)
    with pytest.warns(RuntimeWarning, match='wrong sign.*outside_shunts="power"'):
        result = ppr.WardReduction(outside_shunts="admittance").apply(net, [8])
    assert step_response(result.net, 8, 1.0)[0] < 0 and any("wrong sign" in note for note in result.notes)


def test_a_branch_across_a_wide_angle_keeps_its_stiffness_and_its_reserve():
    net = corridor(mw=150.0)  # 69 degrees from end to end
    result = ppr.WardReduction().apply(net, [8])
    assert voltage_error(net, through_json(result.net)) < 1e-8
    assert any("span more than 30 degrees" in note for note in result.notes)
    assert np.deg2rad(step_response(result.net, 8, 1.0)[0]) == pytest.approx(0.008, rel=1e-3)
    assert step_response(result.net, 8, -40.0)[0] == pytest.approx(step_response(net, 8, -40.0)[0], rel=0.01)
    pp.set_user_pf_options(net, calculate_voltage_angles=False, init="flat")  # which ignores a shift
    assert ppr.WardReduction().apply(net, [8]).net.trafo.empty


@pytest.mark.slow
@pytest.mark.parametrize("option", [None, "distributed_slack", "enforce_q_lims", "zip"])
def test_the_noted_responses_are_those_of_power_flows(option):
    net = feeder(6, c_nf=3000.0)
    net.line["length_km"] = 4.0
    pp.create_gen(net, 3, 1.0, 1.0, slack_weight=1.0), pp.create_gen(net, 1, 0.0, 1.0, max_q_mvar=0.1, min_q_mvar=-0.1)
    if option == "zip":
        net.load.loc[net.load.bus == 5, list(shares())] = list(shares(60.0, 40.0).values())
    elif option:
        pp.set_user_pf_options(net, **{option: True})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = ppr.WardReduction().apply(net, [4, 5])
    angle = step_response(result.net, 4, 0.001)[0] / step_response(net, 4, 0.001)[0]
    magnitude = step_response(result.net, 4, 0, 0.001)[1] / step_response(net, 4, 0, 0.001)[1]
    assert noted_factors(result) == pytest.approx([angle, magnitude], abs=0.011)


@pytest.mark.slow
def test_a_piece_without_generators_keeps_its_shunts_unless_told_otherwise():
    net = feeder(4, loads=[], c_nf=500.0)
    pp.create_shunt(net, 3, -1.0, 0.1), add_trafo(net, 3, pp.create_bus(net, 10.0), shift=150, tap=2)
    exact, held = (ppr.WardReduction(outside_shunts=one).apply(net, [1]) for one in ("auto", "power"))
    assert exact.net.ward.qs_mvar.tolist() == [0] and not exact.notes
    assert held.net.ward[["pz_mw", "qz_mvar"]].abs().max(axis=None) < 1e-9 and voltage_error(net, held.net) < 1e-9
    assert held.net.ward.qs_mvar[0] == pytest.approx(solved(net).res_line.q_from_mvar[1])
    with pytest.raises(ppr.InputError, match="holds the power of no device"):
        held.net.ward["qs_mvar"] *= 2
        held.expand()
    with pytest.raises(ppr.InputError, match="outside_shunts"):
        ppr.WardReduction(outside_shunts="power", renew_power=True).apply(feeder(4, c_nf=500.0), [1])


def test_profiles_leave_the_power_of_the_shunts_in_the_wards():
    net = corridor(5, mvar=30.0)
    load = pp.create_load(net, 2, 10.0, 2.0)
    result = ppr.WardReduction().apply(net, [4])
    mapped = result.map_profiles({("load", "p_mw"): pd.DataFrame({load: [10.0, 20.0]})})
    np.testing.assert_allclose(mapped["ward", "qs_mvar"].iloc[0], result.net.ward.qs_mvar)
    assert mapped["ward", "ps_mw"].diff().iloc[1].tolist() == pytest.approx([5, 5], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("reduction", [*KINDS, ppr.WardReduction(aggregate=False)], ids=repr)
def test_the_share_of_a_distributed_slack_moves_to_the_boundary(reduction):
    net = corridor(6, mw=40.0, mvar=10.0)
    net.gen["slack_weight"] = [0.0, 2.0, 1.0, 0.0, 4.0]
    pp.set_user_pf_options(net, distributed_slack=True)
    result = reduction.apply(net, [4, 5])
    assert not {1, 2, 3} & set(result.net.bus.index) and voltage_error(net, through_json(result.net)) < 1e-8
    for one in (net, result.net):
        one.load.loc[0, "p_mw"] += 8.0
    # Without losses, each unit of weight gives an eighth of the 48 MW.
    assert solved(result.net).res_gen.p_mw[4] == pytest.approx(24.0, abs=0.02)
    assert result.expand().res_gen.p_mw.tolist() == pytest.approx([0, 12, 6, 0, 24], abs=0.02)


def test_what_pandapowers_distributed_slack_cannot_solve_is_avoided_or_named():
    net = feeder(6)
    pp.set_user_pf_options(net, distributed_slack=True)
    assert voltage_error(net, ppr.WardReduction().apply(net, [0]).net) < 1e-8
    pp.create_xward(net, 5, 0.1, 0.0, 0.0, 0.0, 0.0, 50.0, 1.0, slack_weight=1.0)
    with pytest.warns(RuntimeWarning, match=r"fails on xward \[0\]"):
        reduced = ppr.WardReduction().apply(net, [4]).net
    pp.toolbox.create_continuous_bus_index(reduced)
    assert solved(reduced).res_bus.vm_pu.iloc[-1] == pytest.approx(solved(net).res_bus.vm_pu[5], abs=1e-8)


@pytest.mark.slow
def test_a_missed_base_case_names_the_generator_at_its_limit(texas):
    net = copy.deepcopy(texas)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.warns(RuntimeWarning, match=r"With enforce_q_lims, gen \[\d+\] ends at a reactive limit"):
        reduced = ppr.WardReduction().apply(net, net.bus.area == 8).net
    assert reduced.user_pf_options == {"enforce_q_lims": True} and voltage_error(net, reduced) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("area", [2, *(pytest.param(area, marks=pytest.mark.slow) for area in (5, 8))])
def test_an_area_of_a_real_grid_answers_with_the_right_size(texas, area):
    buses = texas.bus.index[texas.bus.area == area]
    gen = texas.gen[texas.gen.bus.isin(buses) & texas.gen.in_service].p_mw.idxmax()
    right = step_response(texas, texas.gen.bus[gen], -10.0)[0]
    nets = [reduction.apply(texas, buses).net for reduction in KINDS]
    for reduced in nets:
        assert (
            not reduced.user_pf_options and 0.85 < step_response(reduced, texas.gen.bus[gen], -10.0)[0] / right < 1.15
        )
    tripped = copy.deepcopy((texas, nets[1]))
    for one in tripped:
        one.gen.loc[gen, "in_service"] = False
    assert (solved(tripped[0]).res_bus.vm_pu - solved(tripped[1]).res_bus.vm_pu)[buses].abs().max() < 0.01


@pytest.mark.slow
def test_run_contingency_goes_on_after_an_outage_that_cuts_off_a_bus():
    net = bundled("case39")
    add_line(net, 3, spur := pp.create_bus(net, net.bus.vn_kv[3]), index=100)
    reduced = ppr.WardReduction().apply(net, [*range(15), spur]).net
    assert not reduced.user_pf_options
    run_contingency(reduced, {"line": {"index": [100, 2]}}, raise_errors=True)
    assert (voltages(reduced) - voltages(solved(net))).abs().max() < 1e-7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", [".json", ".xlsx", ".m", ".raw"])
def test_an_equivalent_with_shifts_can_be_handed_over(suffix, tmp_path):
    net = corridor(mw=150.0, mvar=20.0)
    net.line["r_ohm_per_km"] = 1.0
    ppr.write(ppr.WardReduction().apply(net, [7, 8]).net, tmp_path / f"area{suffix}")
    assert voltage_error(net, ppr.read(tmp_path / f"area{suffix}")) < 1e-6


@pytest.mark.slow
def test_rei_buses_and_generators_are_named_after_their_group_and_area():
    net = corridor(6)
    net.bus["area"], net.gen["p_mw"] = [1, 2, 2, 3, 4, 4], 5.0
    for settings, names in (
        ({}, ["REI gen, areas 2 3"]),
        ({"group_by": "area"}, ["REI gen, area 2", "REI gen, area 3"]),
        ({"separate": ["gen"]}, ["REI gen 0, area 2", "REI gen 1, area 2", "REI gen 2, area 3"]),
    ):
        reduced = ppr.ReiReduction(**settings).apply(net, [4, 5]).net
        assert reduced.bus.name.loc[6:].tolist() == reduced.gen.name.loc[5:].tolist() == names
    assert reduced.bus.area.loc[6:].tolist() == [2, 2, 3]


@pytest.mark.parametrize(
    ("steps", "study", "message"),
    [
        ([ppr.WardReduction(outside_shunts="power")], "dc", 'is for study="ac"'),
        ([ppr.WardReduction(outside_shunts="power"), ppr.ReiReduction(outside_shunts="admittance")], "ac", "differ"),
        ([ppr.ReiReduction(preserve_injectors=["gen"]), ppr.ReiReduction(separate=["gen"])], "ac", "differ in group"),
    ],
)
def test_settings_that_cannot_take_effect_are_refused(steps, study, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.Chain(steps).apply(bundled("case9"), [3, 4], study=study)


def test_a_step_that_is_left_nothing_to_do_says_so():
    with pytest.warns(RuntimeWarning, match=r"ReiReduction\(\) has no effect"):
        result = ppr.Chain([ppr.WardReduction(), ppr.ReiReduction()]).apply(feeder(), [2])
    assert "no effect" in result.notes[0]


@pytest.mark.parametrize("turn", [-45.0, -60.0, -90.0])
def test_expand_follows_a_large_turn_of_the_boundary(turn):
    """Generators hold a corridor that spans 150 degrees. A turn of the slack changes none of its magnitudes."""
    net = graph_net([(bus, bus + 1) for bus in range(9)], loads=range(1, 10))
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.1, 2.0
    pp.create_gens(net, [3, 5, 7, 9], [0.0, 0.0, 0.0, 60.0])
    result = ppr.WardReduction(kind="extended").apply(net, keep=[0, 1])
    result.net.ext_grid["va_degree"] = turn
    np.testing.assert_allclose(result.expand().res_bus.vm_pu, solved(net).res_bus.vm_pu, atol=1e-6)
