"""Every table of a time series against plain power flows, in a net with odd ratings and a part without supply."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import at_step
from nets import add_line, add_trafo, add_trafo3w, feeder, shares
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelConstQ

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
