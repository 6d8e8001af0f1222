"""Only what an equivalent reproduces may move."""

import pytest
from dss_support import TRUNK, error, errors, feeder_of, fresh_engine, reduced, studied

import pp_reduce as ppr
from pp_reduce.adapters.opendss.native import options, properties
from pp_reduce.adapters.opendss.native.properties import DECISIONS
from pp_reduce.adapters.opendss.read import must_stay

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SHAPES = """
New LoadShape.kw npts=6 interval=4 mult=[50 420 0 260 180 60] useactual=yes
New LoadShape.kva npts=6 interval=4 mult=[50 420 300 260 180 60] qmult=[0 90 200 0 -50 20] useactual=yes
New LoadShape.edge npts=3 interval=0 hour=[0 10 24] mult=[.1 1 .2] qmult=[1 .1 .9] interpolation=edge
New LoadShape.steps npts=3 interval=0 hour=[0 10 24] mult=[.1 1 .2] interpolation=edge
New LoadShape.jump npts=3 interval=0 hour=[0 8 24] mult=[40 400 90] qmult=[90 0 60] useactual=yes
New XYCurve.vv npts=4 xarray=[.5 .95 1.08 1.5] yarray=[.6 .6 -.6 -.6]
"""
CONTROL = "PVSystem.x bus1=b kv=12.47\nNew InvControl.x mode=voltvar vvc_curve1=vv varchangetolerance=1e-5"


@pytest.mark.parametrize("table", DECISIONS)
def test_every_property_of_the_engine_is_decided_once(table):
    engine, decided = fresh_engine(), DECISIONS[table]
    engine(f"New Circuit.c\nNew PVSystem.p\nNew {table}.x")
    listed = f"{decided.copied} {decided.derived} {decided.inert} {decided.unsupported}".split()
    assert sorted(listed) == sorted(map(str.lower, engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames))


def test_every_option_of_the_engine_is_decided_once():
    executive = fresh_engine().Executive
    listed = f"{options.RESTORED} {options.REPEATED} {options.SELECTING} {options.PASSED_OVER}".split()
    assert sorted(listed) == sorted(executive.Option(at + 1).lower() for at in range(executive.NumOptions))


def test_what_nobody_decided_keeps_the_bus(tmp_path, monkeypatch):
    monkeypatch.setattr(properties, "_doubtful", lambda table: {"numcust": "1"} if table == "load" else {})
    assert "numcust=7" in reduced(feeder_of(tmp_path, "Edit Load.c numcust=7"), ["d"]).protected["c"]
    monkeypatch.setattr(must_stay, "DECIDED", options.DECIDED - {"zmag"})
    assert "zmag" in reduced(feeder_of(tmp_path, "Set Zmag=1"), ["d"]).protected["e"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "reason"),
    [
        ("Load.x bus1=b.1.2.3.4 kw=90 rneut=50\nNew Reactor.n phases=1 bus1=b.4 r=1 x=0", "rneut=50"),
        ("Generator.x bus1=b kw=200 model=7 balanced=yes", "balanced=Yes"),
        ("Storage.x bus1=b model=2 state=discharging", "model=2"),
        ("PVSystem.x bus1=b daily=kw", "takes it as a factor"),
        ("Load.x bus1=b pf=.8 daily=jump", "jump to its power factor"),
        ("Load.x bus1=b daily=steps", "Interpolation=Edge"),
        (f"{CONTROL} monvoltagecalc=2", "monvoltagecalc=2"),
        (f"{CONTROL} hysteresis_offset=-.01", "hysteresis_offset=-0.01"),
    ],
)
def test_what_is_not_reproduced_keeps_the_bus(device, reason, tmp_path):
    result = reduced(feeder_of(tmp_path, f"{SHAPES}New {device}"), ["d"])
    assert reason in result.protected["b"]
    assert set(result.net.buses) == {"src", "b", "d"}
    assert max(errors(result, tmp_path)) < 3e-5


@pytest.mark.slow
@pytest.mark.parametrize("multiplier", ["LoadMult=0.5 GenMult=0.3", "Year=3 %Growth=10"])
def test_shapes_in_kw_and_their_interpolation_are_reproduced(multiplier, tmp_path):
    devices = """
    New Load.falls_back bus1=b kw=300 pf=.8 daily=kva
    New Load.stated bus1=c kw=300 kvar=200 daily=kva
    New Load.not_inherited like=falls_back bus1=d
    New Load.active bus1=c.1.2 phases=1 conn=delta pf=-.9 daily=kw
    New Load.edge bus1=c kw=500 daily=edge rneut=9
    New Generator.g bus1=b daily=kva
    Set LoadMult=0.9 GenMult=0.8
    """
    result = reduced(feeder_of(tmp_path, SHAPES + devices), ["d"], aggregate=multiplier[0] == "L")
    assert result.net.buses == ["src", "d"]
    base, other, day = errors(result, tmp_path, f"Set {multiplier}")
    assert base < 1e-8 and other < 1e-4 and day < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("device", ["Generator.x daily=kva vmaxpu=1", "PVSystem.x daily=sun vmaxpu=1.029"])
def test_a_source_in_delta_beyond_its_voltage_limit(device, tmp_path):
    result = reduced(feeder_of(tmp_path, f"{SHAPES}New {device} bus1=b conn=delta"), ["d"])
    assert "b" not in result.net.buses
    assert max(errors(result, tmp_path)) < 1e-4


def test_many_shapes_in_kw_become_one(tmp_path):
    more = "".join(
        f"New LoadShape.h{k} npts=3 interval=8 mult=[{k + 5} {90 - 7 * k} 30] useactual=yes\n"
        f"New Load.h{k} bus1=c.1 phases=1 kv=7.2 pf=.9 daily=h{k}\n"
        for k in range(10)
    )
    result = reduced(feeder_of(tmp_path, more), ["d"])
    assert "blended" in result.notes[0]
    assert max(errors(result, tmp_path)) < 1e-4


def test_properties_by_position_are_understood(tmp_path):
    result = reduced(feeder_of(tmp_path, "New PVSystem.x 3 c 12.47 1 400 100 25 1 wye 200 900 daily=sun"), ["d"])
    assert "c" not in result.net.buses
    assert max(errors(result, tmp_path)) < 2e-4


def test_a_renewed_run_follows_shapes_under_newton(tmp_path):
    feeder = feeder_of(tmp_path, trunk=TRUNK + "Set Algorithm=Newton")
    run = reduced(feeder, ["d"]).run_timeseries(6, step_seconds=4 * 3600)
    assert run.vm_pu["d", 3].to_numpy() == pytest.approx(studied(feeder.source, "")["d.3"][2:], abs=2e-5)


@pytest.mark.parametrize("device", ["PVSystem.x pmpp=1500 kva=1600", "Storage.x kwrated=1500 kva=1500 kw=1500"])
def test_genmult_passes_a_moved_inverter_by(device, tmp_path):
    feeder = feeder_of(tmp_path, f"New {device} bus1=d kv=12.47")
    result = reduced(feeder, ["a"])
    assert error(result, tmp_path, "Set GenMult=0") < 1e-7
    assert "GenMult" not in " ".join(result.notes)


def test_a_note_says_where_genmult_scales_a_part_of_an_inverter(tmp_path):
    result = reduced(feeder_of(tmp_path, "New PVSystem.x pmpp=1500 kva=1600 bus1=d kv=12.47 daily=sun"), ["a"])
    assert "Set GenMult in the full feeder" in " ".join(result.notes)
    scenario = ppr.read(result.net.source).with_commands("Set GenMult=0.2")
    assert error(result.with_injections(scenario), tmp_path, "Set GenMult=0.2") < 1e-7
