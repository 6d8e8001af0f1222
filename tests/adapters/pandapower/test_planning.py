"""What a planner asks of a reduced feeder: loadings, taps, profiles of inverters and a new plant."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved
from nets import add_line, add_trafo, add_trafo3w, feeder, graph_net
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelQVCurve
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_reduce as ppr

SOLVERS = pytest.mark.parametrize("solver", ["pandapower", "batch"])
CURVE = pd.DataFrame({"vm_points_pu": [0.95, 1.05], "q_points_pu": [0.3, -0.3]})
SHAPE = np.array([1.0, 4.0, 6.0, 5.8, 0.2, 1.0])
LOGGED = {"res_bus": "vm_pu", "res_line": "loading_percent", "res_trafo": "loading_percent", "trafo": "tap_pos"}


def substation():
    """A tap changer feeds a ring with a spur, an open line and a transformer to low voltage."""
    net = graph_net([(1, 2), (2, 3), (3, 4), (4, 1), (3, 5), (5, 6), (2, 6)], loads=[2, 3, 4, 5, 6], c_nf=200)
    net.bus.loc[0, "vn_kv"] = 110.0
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=0, tap_changer_type="Ratio")
    pp.create_switch(net, 6, 6, "l", closed=False)
    add_trafo(net, 5, low := pp.create_bus(net, 0.4), tap=1)
    pp.create_load(net, low, 0.05)
    net.load["q_mvar"] = net.load.p_mw
    return net


def day(net):
    return {("load", column): pd.DataFrame(np.outer(SHAPE, net.load[column])) for column in ("p_mw", "q_mvar")}


def by_pandapower(net, profiles, more=()):
    net, logged = copy.deepcopy(net), [*LOGGED.items(), *more]
    for (table, column), frame in profiles.items():
        ConstControl(net, table, column, list(frame), list(frame), DFData(frame))
    writer = OutputWriter(net, log_variables=logged)
    run_timeseries(net, range(len(next(iter(profiles.values())))), recycle=False, verbose=False, numba=False)
    return writer.output


def assert_same_run(run, right, taps=1e-9):
    np.testing.assert_allclose(run.vm_pu, right["res_bus.vm_pu"][run.vm_pu.columns], atol=1e-6)
    np.testing.assert_allclose(run.tap_pos["trafo"], right["trafo.tap_pos"], atol=taps)
    for table in ("line", "trafo"):
        np.testing.assert_allclose(run.loading_percent[table], right[f"res_{table}.loading_percent"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "kind"), [("pandapower", "discrete"), ("batch", "discrete"), ("batch", "continuous")]
)
def test_taps_and_loadings_are_those_of_the_full_net(solver, kind):
    net = substation()
    DiscreteTapControl(net, 0, 0.99, 1.01) if kind == "discrete" else ContinuousTapControl(net, 0, 1.0, tol=1e-4)
    profiles = day(net) | {("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.0, 0.9, 0.9, 1.04, 1.04]})}
    right = by_pandapower(net, profiles)
    result = ppr.InversionReduction(renew_power=True).apply(net, keep=[4]).with_profiles(profiles)
    run = result.run_timeseries(solver=solver, expand=True)
    assert right["trafo.tap_pos"][0].min() == -9 and right["trafo.tap_pos"][0].nunique() > 3
    assert_same_run(run, right, taps=1e-4)
    assert pickle.loads(pickle.dumps(run)).loading_percent.equals(run.loading_percent)


@pytest.mark.slow
def test_taps_beside_inverters_take_pandapowers_path():
    net = substation()
    pp.create_sgens(net, [4, 5], 1.0, sn_mva=9.0, scaling=[0.8, 1.1])
    sun = pd.DataFrame(np.outer([0, 8, 0, 8, 8, 1], [1.0, 1.0]))
    DiscreteTapControl(net, 0, 0.99, 1.01)
    DERController(net, [0, 1], q_model=QModelQVCurve(dict(CURVE.items())), data_source=DFData(sun), p_profile=[0, 1])
    result = ppr.InversionReduction().apply(net, keep=[4]).with_profiles(day(net))
    assert 5 not in result.net.bus.index
    assert_same_run(result.run_timeseries(solver="batch", expand=True), by_pandapower(net, day(net)))


def test_a_three_winding_transformer_regulates_and_has_a_loading():
    net = feeder(3, loads=[2])
    add_trafo3w(net, 1, middle := pp.create_bus(net, 10.0), pp.create_bus(net, 0.4))
    taps = dict(tap_side="mv", tap_neutral=0, tap_min=-5, tap_max=5, tap_pos=0, tap_step_percent=1.0)
    net.trafo3w = net.trafo3w.assign(**taps, tap_changer_type="Ratio")
    pp.create_load(net, middle, 0.3, 0.3)
    DiscreteTapControl(net, 0, 0.994, 1.006, side="mv", element="trafo3w")
    right = by_pandapower(net, day(net), [("trafo3w", "tap_pos"), ("res_trafo3w", "loading_percent")])
    run = ppr.RadialReduction(renew_power=True).apply(net).with_profiles(day(net)).run_timeseries(solver="batch")
    assert (
        run.tap_pos["trafo3w"][0].tolist() == right["trafo3w.tap_pos"][0].tolist() and run.tap_pos.nunique().item() > 1
    )
    np.testing.assert_allclose(run.loading_percent["trafo3w"], right["res_trafo3w.loading_percent"], atol=1e-4)


@pytest.mark.slow
@SOLVERS
def test_a_controller_that_hunts_is_named_with_its_step(solver):
    net = substation()
    start = solved(net).res_bus.vm_pu[1]
    DiscreteTapControl(net, 0, start - 1e-4, start + 1e-4)
    result = ppr.InversionReduction().apply(net, keep=[4]).with_profiles(day(net))
    with pytest.raises(ppr.ConvergenceError, match=r"controller 0 \(DiscreteTapControl\).* at step 1") as caught:
        result.run_timeseries(solver=solver)
    assert caught.value.completed.vm_pu.index.tolist() == [0]


@pytest.mark.slow
def test_slack_and_losses_agree_without_renewal():
    net = feeder(8)
    profiles = day(net)
    run = (
        ppr.InversionReduction()
        .apply(net, keep=[7])
        .with_profiles(profiles)
        .run_timeseries(solver="batch", expand=True)
    )
    np.testing.assert_allclose(run.slack_p_mw[0] - run.losses_mw, profiles["load", "p_mw"].sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(
        run.slack_p_mw, by_pandapower(net, profiles, [("res_ext_grid", "p_mw")])["res_ext_grid.p_mw"], atol=1e-6
    )


def test_a_merged_line_says_that_its_loading_is_not_the_worst():
    assert (
        "equivalent line [5] is not that of its worst section"
        in ppr.InversionReduction().apply(feeder(6), [5]).notes[0]
    )
    assert ppr.InversionReduction().apply(feeder(6, loads=[5]), [5]).notes == ()


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("keep", [[3], [2, 3]], ids=["moved", "staying"])
@pytest.mark.parametrize("way", ["with_profiles", "ConstControl", "full table", "reduced table", "scaling"])
def test_each_way_to_switch_a_plant_off_works(way, keep, solver):
    net, night = feeder(4, loads=[]), pd.DataFrame({0: [0.0, 0.0]})
    pp.create_sgen(net, 2, 4.0, sn_mva=4.0)
    DERController(net, [0], q_model=QModelQVCurve(dict(CURVE.items())), damping_coef=1.1)
    if way == "ConstControl":
        ConstControl(net, "sgen", "p_mw", [0], [0], DFData(night))
    net.sgen["p_mw"] = 0.0 if way == "full table" else 4.0
    result = ppr.InversionReduction().apply(net, keep)
    assert result.net.bus.index.tolist() == [0, *keep]
    if way in ("with_profiles", "scaling"):
        result = result.with_profiles({("sgen", "p_mw" if way == "with_profiles" else way): night})
    if way == "reduced table":
        result.net.sgen["p_mw"] = 0.0
    run = result.run_timeseries(2, solver=solver, compare=way != "reduced table" or len(keep) > 1)
    np.testing.assert_allclose(run.vm_pu, 1.0, atol=1e-6)
    assert run.vm_full_pu is None or run.max_vm_error_pu < 1e-6


def test_profiles_that_a_controller_would_overwrite_are_named():
    net, night = feeder(4), {("sgen", "p_mw"): pd.DataFrame({0: [0.0]})}
    pp.create_sgens(net, [2, 2], 1.0, sn_mva=[4.0, np.nan])
    DERController(net, [0], q_model=QModelQVCurve(dict(CURVE.items())))
    result = ppr.InversionReduction().apply(net, [3])
    with pytest.warns(RuntimeWarning, match="DERController overwrites"):
        frame = result.map_profiles(night)["sgen", "p_mw"]
    ConstControl(result.net, "sgen", "p_mw", list(frame), list(frame), DFData(frame))
    with pytest.raises(ppr.InputError, match="Give the profile to with_profiles"):
        result.run_timeseries()
    DERController(net, [1])
    result = ppr.InversionReduction().apply(net, [3])
    assert "had no sn_mva" in result.protected[2]
    with pytest.raises(ppr.InputError, match=r"controller \[1\].*because a device had no sn_mva"):
        result.run_timeseries(1, solver="batch")


@pytest.mark.parametrize("study", ["ac", "dc"])
def test_expand_carries_an_added_plant_and_line_under_free_indices(study):
    net = feeder(6, loads=[5])
    pp.create_sgen(net, 5, 0.1), pp.create_sgen(net, 3, 0.0, in_service=False)
    result = ppr.InversionReduction().apply(net, keep=[2, 5], study=study)
    for one in (net, result.net):
        pp.create_sgen(one, 2, 3.0, name="new")
        pp.create_switch(one, 5, add_line(one, 0, 5, 2.0), "l", closed=False)
    with pytest.warns(RuntimeWarning, match=r"added sgen \[1\] has the index \[2\]"):
        full = result.expand(solved(result.net, study))
    assert full.sgen.name[2] == "new" and len(full.line) == 6
    right = solved(net, study)
    np.testing.assert_allclose(full.res_line.p_from_mw, right.res_line.p_from_mw, atol=1e-7)
    np.testing.assert_allclose(full.res_bus, right.res_bus, atol=1e-7)
    assert result.net.sgen.name[1] == "new"


@pytest.mark.slow
@SOLVERS
@pytest.mark.filterwarnings("ignore:The added")
def test_a_time_series_carries_an_added_plant_with_its_controller(solver):
    net = substation()
    pp.create_sgen(net, 3, 0.0, in_service=False)
    result = ppr.InversionReduction(renew_power=True).apply(net, keep=[6]).with_profiles(day(net))
    for one in (net, result.net):
        plant, sun = pp.create_sgen(one, 6, 0.0, sn_mva=5.0), DFData(pd.DataFrame({"sun": SHAPE / 2}))
        DERController(one, [plant], q_model=QModelQVCurve(dict(CURVE.items())), data_source=sun, p_profile=["sun"])
    assert_same_run(result.run_timeseries(solver=solver, expand=True), by_pandapower(net, day(net)))


@pytest.mark.slow
def test_profiles_given_after_an_edit_warn_that_it_is_lost(recwarn):
    net = substation()
    result = ppr.InversionReduction().apply(net, [6])
    pp.runpp(result.net, numba=False)
    result.with_profiles(day(net))
    assert not [one for one in recwarn if "edited" in str(one.message)]
    pp.create_sgen(result.net, 6, 4.0)
    with pytest.warns(RuntimeWarning, match="without those edits"):
        result.with_profiles(day(net))
