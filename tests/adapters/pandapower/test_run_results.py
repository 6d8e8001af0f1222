"""Every table of a time series against plain power flows, in a net with odd ratings and a part without supply."""

import time

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import at_step, solved
from nets import add_line, add_trafo, add_trafo3w, feeder, frame, shares
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelConstQ
from pandapower.timeseries import DFData

import pp_reduce as ppr

PROFILES = {
    ("load", "p_mw"): pd.DataFrame({0: [1.0, 2.0], 2: [3.0, 0.5]}),
    ("load", "q_mvar"): pd.DataFrame({1: [0.4, -0.2]}),
    ("load", "scaling"): pd.DataFrame({3: [0.5, 1.5]}),
    ("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.03]}),
    ("ext_grid", "va_degree"): pd.DataFrame({0: [0.0, 10.0]}),
}


def district():
    net = feeder(4, loads=[])
    net.sn_mva, (low, middle, lowest, kept, dead, beyond) = 7.0, pp.create_buses(net, 6, [10, 15, 10, 10, 20, 10])
    (
        add_trafo(net, 2, low, 150),
        add_trafo3w(net, 3, middle, lowest),
        add_trafo(net, 1, kept),
        add_trafo(net, dead, beyond),
    )
    add_line(net, 1, dead, in_service=False)
    net.trafo[["vn_hv_kv", "vn_lv_kv"]], net.trafo3w[["vn_hv_kv", "vn_mv_kv", "vn_lv_kv"]] = (21, 10.6), (21, 16, 10.4)
    pp.create_loads(net, [low, middle, lowest, kept], 1.0, 0.3)
    pp.create_load(net, 2, 0.5, 0.1, **shares(50, 20)), pp.create_load(net, 0, 0.2, 0.1)
    return net


def assert_same_run(net, run, tolerance):
    net = at_step(net, {}, 0)
    for step in (0, 1):
        net = at_step(net, PROFILES, step)
        pp.runpp(net, run_control=True)
        np.testing.assert_allclose(run.vm_pu.loc[step], net.res_bus.vm_pu, atol=tolerance)
        np.testing.assert_allclose(run.va_degree.loc[step], net.res_bus.va_degree, atol=100 * tolerance)
        np.testing.assert_allclose(run.tap_pos.loc[step]["trafo"], net.trafo.tap_pos, atol=1e3 * tolerance)
        for table in ("line", "trafo", "trafo3w"):
            found, right = run.loading_percent.loc[step][table], net[f"res_{table}"].loading_percent
            if net.user_pf_options.get("trafo_loading") == "power":  # pandapower then gives 0 without supply
                found, right = found.fillna(0), right.fillna(0)
            np.testing.assert_allclose(found, right, atol=1e3 * tolerance)
        if run.losses_mw is not None:
            lost = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w"))
            found = run.slack_p_mw[0][step], run.slack_q_mvar[0][step], run.losses_mw[step]
            np.testing.assert_allclose(found, [*net.res_ext_grid.loc[0], lost], atol=100 * tolerance)


@pytest.mark.parametrize("loading", ["current", "power"])
@pytest.mark.parametrize("solver", ["batch", pytest.param("pandapower", marks=pytest.mark.slow)])
def test_voltages_loadings_and_losses(solver, loading):
    net = district()
    net.user_pf_options["trafo_loading"] = loading
    result = ppr.InversionReduction(renew_power=True).apply(net, [1, 7]).with_profiles(PROFILES)
    assert_same_run(net, result.run_timeseries(solver=solver, expand=True), 1e-6)


@pytest.mark.parametrize("control", [DiscreteTapControl, ContinuousTapControl])
def test_a_tap_changer_acts_beside_one_without_supply(control):
    net = district()
    settings = (0.97, 0.985) if control is DiscreteTapControl else (0.98, 1e-6)
    control(net, 1, *settings), control(net, 2, *settings)
    result = ppr.InversionReduction(renew_power=True).apply(net, [1, 7]).with_profiles(PROFILES)
    assert_same_run(net, result.run_timeseries(solver="batch", expand=True), 2e-6)


@pytest.mark.parametrize("reactive_first", [True, False])
def test_each_moved_inverter_has_its_own_reactive_power_within_its_rating(reactive_first):
    net = district()
    pp.create_sgens(net, [2, 3, 3], [0.8, 0.8, 0.2], sn_mva=[1.0, 2.0, 1.0])
    settings = {"saturate_sn_mva": [1.0, 1.0, 1.0], "q_prio": reactive_first}
    DERController(net, [0, 1, 2], q_model=QModelConstQ(np.array([-0.8, 0.4, 0.3])), **settings)
    run = ppr.InversionReduction().apply(net, [1, 7]).with_profiles(PROFILES).run_timeseries(solver="batch")
    active, reactive = (0.6, 0.8) if reactive_first else (0.8, 0.6)
    np.testing.assert_allclose(run.inverter_p_mw, [[active, active, 0.2]] * 2, atol=1e-5)
    np.testing.assert_allclose(run.inverter_q_mvar, [[-reactive, reactive, 0.3]] * 2, atol=1e-5)


def test_power_grid_model_follows_ratios_shifts_and_a_branch_within_one_node():
    net = district()
    net.load, net.ext_grid["va_degree"] = net.load.drop(4), 20.0
    pp.create_switch(net, 1, twin := pp.create_bus(net, 20.0), "b"), add_trafo(net, 1, twin, 1.0, tap=2)
    profiles = {key: frame for key, frame in PROFILES.items() if key[0] == "load"}
    result = ppr.InversionReduction().apply(net, net.bus.index).with_profiles(profiles)
    run = result.run_timeseries(solver="power-grid-model")
    for step in (0, 1):
        right = solved(at_step(net, profiles, step)).res_bus
        np.testing.assert_allclose([run.vm_pu.loc[step], run.va_degree.loc[step]], right.iloc[:, :2].T, atol=1e-7)


@pytest.mark.parametrize("column", ["rtf_pu", "xtf_pu"])
def test_power_grid_model_refuses_a_branch_that_differs_by_direction_and_names_a_step_that_fails(column):
    net = feeder(3)
    pp.create_impedance(net, 0, 2, 0.01, 0.02, 1.0)
    profiles = {("load", "p_mw"): pd.DataFrame({0: [1.0, 2.0, 1e4, 1e4]})}
    result = ppr.InversionReduction().apply(net, [1, 2]).with_profiles(profiles)
    with pytest.raises(ppr.ConvergenceError, match="at step 2") as caught:
        result.run_timeseries(solver="power-grid-model")
    assert caught.value.completed.vm_pu.notna().all(axis=None) and len(caught.value.completed.vm_pu) == 2
    result.net.impedance[column] = 0.03
    with pytest.raises(ppr.InputError, match="differs by direction"):
        result.run_timeseries(solver="power-grid-model")


@pytest.mark.parametrize("control", [DiscreteTapControl, ContinuousTapControl])
@pytest.mark.parametrize(("side", "target", "end"), [("hv", 1.2, -3), ("hv", 0.8, 5), ("lv", 1.2, 5), ("lv", 0.8, -3)])
def test_a_tap_that_cannot_reach_its_voltage_rests_at_its_end(control, side, target, end):
    net = feeder(2)
    add_trafo(net, 1, low := pp.create_bus(net, 10.0), tap=1)
    net.trafo[["tap_side", "tap_min", "tap_max", "pfe_kw", "i0_percent"]] = side, -3, 5, 0.0, 0.0
    control(net, 0, *((target - 0.01, target + 0.01) if control is DiscreteTapControl else (target,)))
    run = ppr.InversionReduction().apply(net, [1, low]).run_timeseries(2, solver="batch")
    assert run.tap_pos.values.tolist() == [[end]] * 2
    np.testing.assert_allclose(run.vm_pu[low] / run.vm_pu[1], (1 + end / 100) ** (1 if side == "lv" else -1))


@pytest.mark.parametrize("moves", [30, 31])
def test_a_tap_gives_up_after_as_many_moves_as_in_pandapower(moves):
    net = feeder(2, loads=[])
    add_trafo(net, 1, low := pp.create_bus(net, 10.0))
    net.trafo[["tap_side", "tap_max", "tap_step_percent", "pfe_kw", "i0_percent"]] = "lv", 40, 0.1, 0.0, 0.0
    DiscreteTapControl(net, 0, 1 + (moves - 0.5) / 1e3, 1.1)
    result = ppr.InversionReduction().apply(net, [1, low])
    if moves > 30:
        with pytest.raises(ppr.ConvergenceError, match="controller 0"):
            result.run_timeseries(1, solver="batch")
    else:
        assert result.run_timeseries(1, solver="batch").tap_pos.values.tolist() == [[30]]


def test_a_long_run_is_the_same_in_portions(monkeypatch):
    net = district()
    pp.create_sgen(net, 3, 0.5, sn_mva=1.0), DERController(net, [0], q_model=QModelConstQ(0.3))
    profiles = {key: pd.concat([frame] * 3, ignore_index=True).iloc[:5] for key, frame in PROFILES.items()}
    result = ppr.InversionReduction().apply(net, [1, 7]).with_profiles(profiles)
    whole = result.run_timeseries(solver="batch", expand=True)
    monkeypatch.setattr("pp_reduce.adapters.pandapower.analysis.batch.run._VALUES_AT_ONCE", 1)
    monkeypatch.setattr("pp_reduce.adapters.pandapower.analysis.batch.run._LEAST_STEPS", 2)
    parts = result.run_timeseries(solver="batch", expand=True)
    for name in ("vm_pu", "va_degree", "slack_q_mvar", "losses_mw", "inverter_q_mvar"):
        np.testing.assert_allclose(getattr(parts, name), getattr(whole, name), atol=1e-6)
        np.testing.assert_allclose(getattr(parts, name)[2:4], getattr(whole, name)[:2], atol=1e-6)


def test_a_merged_jumper_has_no_loading_and_a_line_that_is_off_has_none_to_carry():
    net = feeder(4, loads=[3])
    net.line.loc[1, "length_km"] = 1e-9
    add_line(net, 0, 3, in_service=False)
    loading = (
        ppr.ZeroImpedanceReduction(threshold_pu=1e-6)
        .apply(net, [1, 3])
        .run_timeseries(1, solver="batch")
        .loading_percent
    )
    np.testing.assert_allclose(loading.loc[0], [3.89, np.nan, 3.89, 0], atol=0.01)


@pytest.mark.parametrize("has_angles", [True, False])
def test_the_batch_follows_a_profile_of_the_slacks_angle_unless_angles_are_off(has_angles):
    net = feeder(3)
    pp.set_user_pf_options(net, calculate_voltage_angles=has_angles)
    day = {("ext_grid", "va_degree"): frame(0, 0.0, 20.0)}
    run = ppr.InversionReduction().apply(net, [1]).with_profiles(day).run_timeseries(solver="batch")
    np.testing.assert_allclose(run.va_degree.loc[1], solved(at_step(net, day, 1)).res_bus.va_degree[:2], atol=1e-6)


def test_a_continuous_tap_of_an_off_nominal_transformer_stops_where_pandapowers_does():
    net = feeder(2)
    add_trafo(net, 1, low := pp.create_bus(net, 10.0))
    net.trafo["vn_lv_kv"] = 10.5
    ContinuousTapControl(net, 0, 1.0, tol=0.02)
    run = ppr.InversionReduction().apply(net, [1, low]).run_timeseries(1, solver="batch")
    pp.runpp(net, run_control=True)
    assert run.tap_pos.iloc[0, 0] == pytest.approx(net.trafo.tap_pos[0], abs=1e-5)


def test_a_staying_and_a_moved_inverter_both_give_their_reactive_power():
    net = feeder(4)
    pp.create_sgens(net, [1, 3], 0.5, sn_mva=2.0)
    DERController(net, [0], q_model=QModelConstQ(0.2)), DERController(net, [1], q_model=QModelConstQ(-0.1))
    run = ppr.InversionReduction().apply(net, [1]).run_timeseries(1, solver="batch", expand=True)
    net.sgen["q_mvar"] = [0.4, -0.2]
    np.testing.assert_allclose(run.vm_pu.loc[0], solved(net).res_bus.vm_pu, atol=1e-7)


def test_an_inverter_is_cut_to_a_saturation_above_its_rating():
    net = feeder(3)
    pp.create_sgen(net, 1, 1.2, sn_mva=1.0)
    source = DFData(frame("p", 1.2))
    DERController(net, [0], q_model=QModelConstQ(0.6), saturate_sn_mva=1.3, data_source=source, p_profile=["p"])
    run = ppr.InversionReduction().apply(net, [1]).run_timeseries(solver="batch")
    assert run.inverter_p_mw.iloc[0, 0] == pytest.approx(np.sqrt(1.3**2 - 0.6**2), abs=1e-5)


def test_the_losses_of_a_run_leave_out_a_part_without_supply():
    net = feeder(5)
    result = ppr.InversionReduction().apply(net, [1, 2, 3])
    result.net.line.loc[2, "in_service"] = net.line.loc[2, "in_service"] = False
    run = result.run_timeseries(1, solver="batch", expand=True)
    assert run.losses_mw[0] == pytest.approx(solved(net).res_line.pl_mw.sum(), rel=1e-5)


def test_pandapowers_run_gives_the_loadings_of_a_net_that_keeps_all_its_lines():
    net, day = feeder(3), {("load", "p_mw"): frame(0, 0.9)}
    run = ppr.RadialReduction().apply(net, [2]).with_profiles(day).run_timeseries()
    expected = solved(at_step(net, day, 0)).res_line.loading_percent
    np.testing.assert_allclose(run.loading_percent["line"].loc[0], expected, atol=1e-5)


@pytest.mark.parametrize("has_tap", [True, False])
def test_an_inverter_gives_its_scaled_power_and_none_without_supply(has_tap):
    net = district()
    pp.create_sgens(net, [1, 8], 0.8, sn_mva=1.0, scaling=0.5), DERController(net, [0, 1], q_model=QModelConstQ(0.2))
    if has_tap:
        DiscreteTapControl(net, 1, 0.97, 0.985)
    run = ppr.InversionReduction().apply(net, [1, 7, 8]).run_timeseries(1, solver="batch")
    np.testing.assert_allclose([run.inverter_p_mw.loc[0], run.inverter_q_mvar.loc[0]], [[0.4, 0], [0.1, 0]], atol=1e-5)
    net.sgen["q_mvar"], net.trafo["tap_pos"] = 0.2, run.tap_pos.loc[0]["trafo"]
    np.testing.assert_allclose(run.vm_pu.loc[0], solved(net).res_bus.vm_pu[run.vm_pu.columns], atol=1e-6)


@pytest.mark.parametrize("start", [-9, 9])
def test_a_tap_leaves_either_end_of_its_range(start):
    net = feeder(2, loads=[])
    add_trafo(net, 1, low := pp.create_bus(net, 10.0), tap=start)
    DiscreteTapControl(net, 0, 0.995, 1.005)
    assert ppr.InversionReduction().apply(net, [1, low]).run_timeseries(1, solver="batch").tap_pos.iloc[0, 0] == 0


@pytest.mark.parametrize("solver", ["batch", "pandapower"])
def test_the_seconds_of_a_run_are_a_part_of_those_of_the_call(solver):
    result = ppr.InversionReduction().apply(feeder(3), [1]).with_profiles({("load", "p_mw"): frame(0, 0.9, 1.0)})
    started = time.perf_counter()
    run = result.run_timeseries(1, solver=solver, expand=True)
    assert 0 < run.seconds <= time.perf_counter() - started and len(run.vm_pu) == 1


def test_the_loading_by_power_counts_a_winding_below_one_kilovolt():
    net = feeder(2, loads=[])
    net.user_pf_options["trafo_loading"] = "power"
    add_trafo(net, 1, low := pp.create_bus(net, 0.4)), pp.create_sgen(net, low, 5.0, 3.0)
    run = ppr.InversionReduction().apply(net, [1]).run_timeseries(1, solver="batch")
    assert run.loading_percent["trafo", 0][0] == pytest.approx(100 * np.hypot(5, 3) / 10)


def test_an_inverter_that_is_off_gives_nothing_and_one_without_a_model_holds_its_reactive_power():
    net = feeder(3)
    pp.create_sgens(net, [1, 1], 0.5, 0.2, sn_mva=1.0, in_service=[True, False]), DERController(net, [0, 1])
    run = ppr.InversionReduction().apply(net, [1]).run_timeseries(1, solver="batch")
    np.testing.assert_allclose([run.inverter_p_mw.loc[0], run.inverter_q_mvar.loc[0]], [[0.5, 0], [0.2, 0]], atol=1e-6)


def test_the_losses_of_a_run_do_not_depend_on_an_edit_of_the_base():
    net = feeder(4)
    result = ppr.InversionReduction().apply(net, [1])
    result.net.sn_mva = 7.0
    run = result.run_timeseries(1, solver="batch", expand=True)
    assert run.losses_mw[0] == pytest.approx(solved(net).res_line.pl_mw.sum(), rel=1e-5)


def test_the_batch_refuses_a_gap_in_the_profile_of_an_inverter():
    net = feeder(3)
    pp.create_sgen(net, 1, 0.5, sn_mva=1.0)
    DERController(net, [0], q_model=QModelConstQ(0.1), data_source=DFData(frame("p", 0.5, np.nan)), p_profile=["p"])
    with pytest.raises(ppr.InputError, match=r"NaN.*step 1"):
        ppr.InversionReduction().apply(net, [1]).run_timeseries(solver="batch")
