"""Moved inverters, and time series with renewed power."""

import numpy as np
import pytest
from dss_circuits import AWKWARD
from dss_support import BASES, TRUNK, compiled, error, feeder_of, reduced, saved, written

import pp_reduce as ppr
from pp_reduce.adapters.opendss.native.engine import Engine

DAY = {"steps": 6, "step_seconds": 4 * 3600}
TIGHT = "varchangetolerance=1e-4 voltagechangetolerance=1e-5 activepchangetolerance=1e-4 deltaq_factor=.3"
INVERTERS = """
New Transformer.t buses=[c lv] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=5
New XYCurve.steep npts=4 xarray=[.5 1 1.05 1.5] yarray=[1 1 -1 -1]
New XYCurve.wide npts=4 xarray=[.5 .95 1.08 1.5] yarray=[.6 .6 -.6 -.6]
New XYCurve.cut npts=4 xarray=[.5 1.01 1.1 1.5] yarray=[1 1 0 0]
New PVSystem.lv bus1=lv.1 phases=1 kv=.277 pmpp=80 kva=90 daily=sun
New PVSystem.e bus1=e.2 phases=1 kv=7.2 pmpp=300 kva=400 daily=sun
New PVSystem.c bus1=c conn=delta kv=12.47 pmpp=500 kva=700 daily=sun
New PVSystem.d bus1=d kv=12.47 pmpp=500 kva=700 daily=sun
"""
CONTROLS = {
    "volt_var": f"New InvControl.all mode=voltvar vvc_curve1=steep {TIGHT}",
    "own_curves": f"New InvControl.one derlist=[PVSystem.lv PVSystem.d] mode=voltvar vvc_curve1=steep {TIGHT}\n"
    "~ monvoltagecalc=max\n"
    f"New InvControl.two derlist=[PVSystem.c PVSystem.e] mode=voltvar vvc_curve1=wide {TIGHT}\n"
    "~ refreactivepower=varmax",
    "volt_watt": f"New InvControl.all mode=voltwatt voltwatt_curve=cut deltap_factor=.3 {TIGHT}",
    "both": f"New InvControl.all combimode=vv_vw vvc_curve1=wide voltwatt_curve=cut deltap_factor=.3 {TIGHT}",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLS)
def test_moved_inverters_act_on_their_original_voltage(name, tmp_path):
    feeder = feeder_of(tmp_path, INVERTERS + CONTROLS[name])
    result = reduced(feeder, ["d"])
    assert result.net.buses == ["src", "d"]
    assert error(result, tmp_path) < 5e-6
    run = result.run_timeseries(**DAY, expand=True, compare=True)
    assert run.vm_pu.shape == (6, 19)
    assert run.max_vm_error_pu < 2e-5
    uncontrolled = feeder.with_commands("BatchEdit InvControl..* enabled=no").run_timeseries(**DAY)
    assert (uncontrolled.vm_pu - run.vm_full_pu).abs().max(axis=None) > 1e-3


def test_shares_keep_identity_and_headroom(tmp_path):
    result = reduced(feeder_of(tmp_path, INVERTERS + CONTROLS["own_curves"]), ["d"])
    shares = result.injector_map.query("table == 'pvsystem' and index == 'e' and new_table == 'pvsystem'")
    assert shares.fate.tolist() == ["split"] * 2 and set(shares.bus) == {"src", "d"}
    systems = compiled(written(result.net, tmp_path)).PVSystems
    ratings = np.array([(pv.Pmpp, pv.kVArated) for pv in systems if pv.Name in set(shares.new_index)])
    assert ratings[:, 1] / ratings[:, 0] == pytest.approx(4 / 3)
    assert ratings[:, 0].sum() == pytest.approx(300, rel=0.01)


@pytest.mark.parametrize(
    "control",
    [
        "InvControl.x derlist=[PVSystem.e] mode=dynamicreaccurr",
        "InvControl.x derlist=[PVSystem.e] mode=voltvar vvc_curve1=wide voltage_curvex_ref=avg",
        "InvControl.x derlist=[PVSystem.e] mode=voltvar vvc_curve1=wide monbus=[a.1] monbusesvbase=[7200]",
        "ExpControl.x pvsystemlist=[e]",
    ],
)
def test_a_control_that_is_not_understood_keeps_its_buses(control, tmp_path):
    result = reduced(feeder_of(tmp_path, f"{INVERTERS}New {control}"), ["d"])
    assert result.protected["e"] == f"{control.split()[0]} controls or watches PVSystem.e"
    assert "lv" not in result.net.buses
    assert result.compare().max_vm_error_pu < 1e-6


@pytest.mark.parametrize("name", ["four_wire", "controls", "generation", "shapes", "sources", "switching"])
def test_renewed_power_follows_the_full_circuit(name, tmp_path):
    result = reduced(feeder_of(tmp_path, AWKWARD[name]), ["d"])
    assert result.run_timeseries(**DAY, expand=True, compare=True).max_vm_error_pu < 5e-5


def test_a_dead_phase_takes_no_voltage_from_unset_memory(tmp_path, monkeypatch):
    def build(engine, build=Engine.build):
        build(engine)
        engine.voltages[1:] = np.nan

    result = reduced(feeder_of(tmp_path, AWKWARD["switching"]), ["d"])
    monkeypatch.setattr(Engine, "build", build)
    assert result.run_timeseries(**DAY, expand=True, compare=True).max_vm_error_pu < 5e-5


def test_a_part_that_only_a_moved_load_grounds(tmp_path):
    feeder = feeder_of(tmp_path, AWKWARD["ungrounded"] + "New Load.earth bus1=f2 kv=4.16 kw=100 model=2 daily=day")
    assert reduced(feeder, ["f"]).run_timeseries(**DAY, expand=True, compare=True).max_vm_error_pu < 5e-5


def test_a_failed_step_is_named_and_the_earlier_ones_are_kept(tmp_path):
    spike = "New LoadShape.s npts=4 interval=1 mult=[1 1 9000 1]\nNew Load.s bus1=c kw=100 daily=s vminpu=0 vlowpu=0"
    result = reduced(feeder_of(tmp_path, spike), ["d"])
    for subject in (result, result.net):
        with pytest.raises(ppr.ConvergenceError, match=r"Step 2 \(hour 3\)") as caught:
            subject.run_timeseries(4)
        assert caught.value.completed.vm_pu.index.tolist() == [1, 2]
        assert caught.value.completed.vm_pu.min(axis=None) > 1


@pytest.mark.parametrize("options", [{"mode": "weekly"}, {"steps": 0}, {"step_seconds": -1}, {"solver": "pandapower"}])
def test_bad_schedules(options, tmp_path):
    with pytest.raises(ppr.InputError, match=next(iter(options))):
        reduced(feeder_of(tmp_path), ["d"]).run_timeseries(**options)


@pytest.mark.parametrize("then", ["", "Solve"])
def test_a_node_that_a_control_invents_is_refused(then, tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "checked", lambda *_: pytest.fail("solved, although the answer is left to chance"))
    control = "New InvControl.x derlist=[PVSystem.e PVSystem.c] mode=voltvar vvc_curve1=wide\n"
    with pytest.raises(ppr.InputError, match=r"e\.3.*three-phase inverter first"):
        reduced(ppr.read(saved(tmp_path, TRUNK + INVERTERS + BASES + control + then)), ["d"])


def test_dispatch_by_load_level_is_refused(tmp_path):
    result = reduced(feeder_of(tmp_path, "New Generator.g bus1=c kw=50 dispmode=loadlevel dispvalue=0.5"), ["d"])
    with pytest.raises(ppr.InputError, match=r"Generator\.g.*load level"):
        result.run_timeseries()
    assert error(result, tmp_path) < 1e-8


@pytest.mark.parametrize(
    ("device", "is_refused"),
    [
        ("Storage.s bus1=c kwrated=50 dispmode=price", True),
        ("Storage.s bus1=c kwrated=50 dispmode=price enabled=no", False),
        ("Generator.s bus1=d kw=50 usefuel=yes fuelkwh=900", True),
        ("Generator.s bus1=d kw=50", False),
    ],
)
def test_dispatch_by_price_or_fuel_is_refused(device, is_refused, tmp_path):
    result = reduced(feeder_of(tmp_path, f"New {device}"), ["d"])
    if is_refused:
        with pytest.raises(ppr.InputError, match="price or fuel"):
            result.run_timeseries(1)
    else:
        assert result.run_timeseries(1, compare=True).max_vm_error_pu < 5e-5


def test_steps_between_whole_hours_and_the_loading_of_a_survivor(tmp_path):
    shape = "New LoadShape.fast npts=4 sinterval=1201 mult=[1 5 2 9]\nEdit Load.c daily=fast\nEdit Line.a normamps=90"
    feeder = feeder_of(tmp_path, shape)
    run = reduced(feeder, ["a"]).run_timeseries(4, step_seconds=1201, expand=True)
    full = feeder.run_timeseries(4, step_seconds=1201)
    np.testing.assert_allclose(run.vm_pu, full.vm_pu[run.vm_pu.columns], atol=2e-5)
    np.testing.assert_allclose(run.loading_percent, full.loading_percent[run.loading_percent.columns], rtol=1e-3)
