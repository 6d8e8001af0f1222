"""What a script did before, and the check of the reduced feeder."""

import gc
import weakref

import pytest
from dss_circuits import AWKWARD
from dss_support import BASES, TRUNK, error, errors, feeder_of, magnitudes, reduced, saved, written

import pp_reduce as ppr
from pp_reduce.adapters.opendss.native.engine import Engine
from pp_reduce.adapters.opendss.write.devices import DeviceWriter

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

METER = f"New EnergyMeter.m Line.a 1{BASES}Solve\n"
SOLAR = f"""
New PVSystem.x bus1=b pmpp=900 kva=1100 pf=.98
New XYCurve.vv npts=4 xarray=[.5 .95 1.05 1.5] yarray=[.6 .6 -.6 -.6]
New XYCurve.vw npts=3 xarray=[0 1 1.06] yarray=[1 1 0]
New InvControl.x vvc_curve1=vv voltwatt_curve=vw mode=voltvar{BASES}Set MaxControlIter=500
"""
GEOMETRY = """Set EarthModel=Carson
New WireData.w diam=.5 gmrac=.02 rac=.3 runits=mi radunits=in gmrunits=ft
New LineSpacing.s nconds=3 nphases=3 units=m x=[-1 0 1] h=[9 9 9]
New LineGeometry.first nconds=3 nphases=3 spacing=s wires=[w w w]
New LineGeometry.second like=first
New Line.y bus1=d bus2=y geometry=second length=3 units=km
New Line.z bus1=y bus2=z geometry=first length=1 units=km
New Load.z bus1=z.2 phases=1 kv=7.2 kw=400
"""
HISTORIES = {
    "volt_var_switched_off": f"{SOLAR}Solve\nSet ControlMode=Off",
    "volt_watt_disabled": f"{SOLAR}Edit InvControl.x mode=voltwatt\nSolve\nDisable InvControl.x",
    "dispatcher_disabled": "New Generator.g bus1=b kw=100\nNew GenDispatcher.g element=Line.a kwlimit=800 kwband=10"
    f"{BASES}Solve\nDisable GenDispatcher.g",
    "inverter_disabled": f"{SOLAR}Disable PVSystem.x",
    "load_opened": f"{BASES}Solve\nOpen Load.c 1 2",
    "price_after_a_day": "New PriceShape.p npts=2 interval=12 price=[20 90]\nSet PriceCurve=p\n"
    f"New Generator.g bus1=b kw=600 dispmode=price dispvalue=50{BASES}Solve Mode=Daily",
    "off_base_frequency": f"Edit Vsource.source frequency=50\nNew Capacitor.k bus1=b kvar=600\nSet Frequency=50{BASES}",
    "fault_struck": f"New Fault.f bus1=c.2 r=150 ontime=.002{BASES}Solve\nSolve Mode=Dynamics Number=5",
    "fault_cleared": f"New Fault.f bus1=c.2 r=150 temporary=yes minamps=900{BASES}Solve\nSolve Mode=Dynamics Number=3",
    "laterals_reduced": f"{METER}Set ReduceOption=Laterals\nReduce",
    "branch_removed": f'{METER}Remove Line.e KeepLoad=yes EditString="model=2"\nEdit Load.eq_e_b kw=300',
    "generator_added": f"{METER}Set GenkW=100\nSolve Mode=AutoAdd",
    "earth_model": GEOMETRY + BASES,
    "curves_of_other_classes": "New XYCurve.1 npts=2 xarray=[-1 1] yarray=[-1 1]\n"
    "New XYCurve.z npts=2 xarray=[1 0] yarray=[1 0]\n"
    f"New VCCS.v bus1=c.2 phases=1 prated=2e4 vrated=7200 bp1=1 bp2=1 filter=z fsample=500{BASES}",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HISTORIES)
def test_the_state_that_a_script_left_is_kept(name, tmp_path):
    feeder = ppr.read(saved(tmp_path, TRUNK + HISTORIES[name]))
    result = reduced(feeder, ["d"])
    assert len(result.net.buses) < len(feeder.buses)
    assert error(result, tmp_path) < 1e-7


def test_a_load_that_the_engine_made_moves_with_its_shape(tmp_path):
    script = f'{TRUNK}{METER}Remove Line.d KeepLoad=yes EditString="daily=sun"'
    result = reduced(ppr.read(saved(tmp_path, script)), ["b"])
    assert max(errors(result, tmp_path)) < 2e-5
    assert result.run_timeseries(3, step_seconds=4 * 3600, compare=True).max_vm_error_pu < 2e-5


def test_a_load_that_is_opened_before_any_solution_draws_nothing(tmp_path):
    result = reduced(feeder_of(tmp_path, "Open Load.c 1"), ["d"])
    assert result.protected["c"] == "Load.c has an open conductor"
    assert "only the base case is sure" in " ".join(result.notes)
    truth = magnitudes(saved(tmp_path, f"{TRUNK}Disable Load.c{BASES}"))
    assert magnitudes(written(result.net, tmp_path))["d.3"] == pytest.approx(truth["d.3"], abs=1e-8)


def test_a_second_element_of_one_name_gets_its_own(tmp_path):
    twins = "Set AllowDuplicates=yes\nNew Load.c bus1=b kw=700\n~ pf=1\nEdit Load.c kw=100"
    with pytest.warns(UserWarning, match="Load.c__2"):
        feeder = feeder_of(tmp_path, twins)
    assert error(reduced(feeder, ["d"]), tmp_path) < 1e-8


@pytest.mark.parametrize("name", ["DRC/Daily_DRC-2", "MonitoredVoltage/Local_voltage_2-2", "Storage/Storage_price"])
def test_keeping_everything_changes_nothing(name, data_dir, tmp_path):
    feeder = ppr.read(data_dir / "feeders" / "examples" / f"{name}.dss")
    assert magnitudes(written(reduced(feeder, feeder.buses).net, tmp_path)) == magnitudes(written(feeder, tmp_path))


def test_a_control_without_a_terminal(tmp_path):
    assert reduced(feeder_of(tmp_path, "New UPFCControl.u"), ["d"]).net.buses == ["src", "d"]


def test_only_what_the_tolerances_explain_is_excused(tmp_path, monkeypatch):
    feeder = ppr.read(saved(tmp_path, TRUNK + SOLAR + "Edit InvControl.x varchangetolerance=.1\nSolve"))
    assert "within their tolerances" in " ".join(reduced(feeder, ["b", "d"]).notes)
    rating = DeviceWriter._rating
    monkeypatch.setattr(DeviceWriter, "_rating", staticmethod(lambda one: 1.1 * rating(one)))
    with pytest.warns(RuntimeWarning, match="differs from the full one"):
        assert "tolerances" not in " ".join(reduced(feeder, ["b", "d"]).notes)


@pytest.mark.parametrize("fault", ["Set DefaultBaseFrequency=50", "Open Vsource.source 1", "Edit Vsource.source pu=0"])
def test_a_circuit_without_voltage_is_an_error(fault, tmp_path):
    feeder = feeder_of(tmp_path, fault)
    for call in (feeder.solve, lambda: reduced(feeder, ["d"]), lambda: reduced(feeder, ["d"], voltages="nominal")):
        with pytest.raises(ppr.InputError, match="no voltage"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("bases", ["12.47", ".48"])
def test_a_missing_voltage_base_costs_no_bus(bases, tmp_path):
    whole = reduced(feeder_of(tmp_path, AWKWARD["four_wire"]), ["l3"]).net.buses
    script = f"{TRUNK}{AWKWARD['four_wire']}Set VoltageBases=[{bases}]\nCalcVoltageBases"
    result = reduced(ppr.read(saved(tmp_path, script)), ["l3"])
    assert result.net.buses == whole
    assert "Add the missing level" in " ".join(result.notes)
    assert error(result, tmp_path) < 1e-7


@pytest.mark.slow
def test_an_engine_is_freed():
    util = weakref.ref(Engine(["New Circuit.c"]).dss._api_util)
    gc.collect()
    assert util() is None


@pytest.mark.parametrize(("factor", "is_named"), [(1.00001, False), (1.001, True)])
def test_a_miss_of_the_base_case_is_named_with_its_worst_bus(factor, is_named, tmp_path, monkeypatch, recwarn):
    rating = DeviceWriter._rating
    monkeypatch.setattr(DeviceWriter, "_rating", staticmethod(lambda one: factor * rating(one)))
    result = reduced(feeder_of(tmp_path, "Disable Load.d\nDisable Load.e"), ["a", "b"])
    said = [str(one.message) for one in recwarn if "differs" in str(one.message)]
    assert [f"{error(result, tmp_path):.1e} pu (bus b)" in text for text in said] == [True] * is_named
