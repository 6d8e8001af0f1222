"""A scenario of a reduced feeder gives the full circuit's voltages, or says why it cannot."""

import pickle
import warnings

import pytest
from dss_support import compiled, error, feeder_of, magnitudes, reduced, written

import pp_reduce as ppr

INVERTER = """
New PVSystem.roof bus1=c kv=12.47 pmpp=900 kva=1000
New XYCurve.vv npts=4 xarray=[0.5 1.0 1.04 1.5] yarray=[1 0 -1 -1]
New InvControl.vv mode=voltvar vvc_curve1=vv varchangetolerance=1e-5 voltagechangetolerance=1e-6
"""


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return reduced(feeder_of(tmp_path_factory.mktemp("feeder"), INVERTER), ["a", "d"])


@pytest.mark.parametrize(
    "command",
    [
        "BatchEdit Load..* enabled=no",
        "BatchEdit Load.eq.* kw=1",
        "Open Line.eq_a_d 1",
        "Edit Line.eq_a_d length=9",
        "BatchEdit PVSystem..* irradiance=0.1",
        "Edit XYCurve.vv yarray=[0 0 0 0]",
        "BatchEdit InvControl..* enabled=no",
        "Set LoadModel=Admittance",
        "Disable Load.*",
        "Disable PVSystem.*",
        "Disable InvControl.*",
        "SetkVBase bus=d kVLL=12",
        "Edit Line.eq_a_d bus1=a.2.1.3",
        "Open Load.eq_a_1 1",
        "Open Load.eq_a_1 1 2",
        "Edit GrowthShape.default npts=1 year=[1] mult=[1.5]",
    ],
)
def test_expand_refuses_an_edit_of_what_stands_for_removed_elements(result, command):
    with pytest.raises(ppr.InputError, match="with_injections"):
        result.expand(result.net.with_commands(command))


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    ["Edit Load.a kw=1500", "Disable Load.a", "New Load.new bus1=d kv=12.47 kw=900", "Solve", "Set %Growth=20 Year=4"],
)
def test_expand_follows_other_edits(result, command):
    expanded = result.expand(result.net.with_commands(command)).vm_pu
    found = {f"{bus}.{phase}": size for (bus, phase), size in expanded.items()}
    assert found == pytest.approx(magnitudes(result.net.source, command), abs=1e-3)


@pytest.mark.parametrize("command", ["Edit Load.c kw=1", "Load.c.kw=1", "Disable Line.c", "BatchEdit Load.^c$ kw=1"])
def test_a_command_on_a_removed_element_warns(result, command):
    with pytest.warns(RuntimeWarning, match="not in this feeder"):
        result.net.with_commands(command)


@pytest.mark.parametrize(
    ("command", "missed"),
    [
        ("BatchEdit Load.^[ac]$ kw=1", "load.c"),
        ("Edit LoadShape.both mult=[2 2]", "loadshape.both"),
        ("Edit LoadShape.day mult=[1 1 1 1 1 1]", None),
        ("BatchEdit Load..* vminpu=0.8", None),
        ("Edit Load.a kw=1", None),
    ],
)
def test_a_command_that_misses_some_equivalents_warns(command, missed, tmp_path):
    shape = "New LoadShape.both npts=2 interval=12 mult=[1 .5] qmult=[.2 1]\nLoad.a.daily=both\nLoad.e.daily=both"
    feeder = reduced(feeder_of(tmp_path, shape), ["a", "d"]).net.with_commands("Set LoadMult=0.9")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pickle.loads(pickle.dumps(feeder)).with_commands(command)
    assert [str(one.message).partition(":")[0] for one in caught] == ([f"['{missed}']"] if missed else [])


def test_other_voltage_bases_are_no_other_injections(result):
    full = ppr.read(result.net.source)
    with pytest.raises(ppr.InputError, match="another voltage base"):
        result.with_injections(full.with_commands("Set VoltageBases=[12]", "CalcVoltageBases"))
    same = result.net.with_commands("Set VoltageBases=[12.47]", "CalcVoltageBases")
    assert result.expand(same).vm_pu.to_numpy() == pytest.approx(result.expand().vm_pu.to_numpy())


@pytest.mark.filterwarnings("error")
def test_a_load_between_two_phases_of_a_dead_bus(tmp_path):
    island = """
    New Line.off bus1=d bus2=x linecode=oh enabled=no
    New Load.x bus1=x.3.1 phases=1 conn=delta kv=12.47 kw=170
    New Line.beyond bus1=x bus2=y linecode=oh
    """
    assert error(reduced(feeder_of(tmp_path, island), ["a", "x"]), tmp_path) < 1e-7


def test_the_weights_of_a_three_phase_inverter_give_the_power_of_its_shares(result):
    weights = result.injector_map.query("table == 'pvsystem'").weight
    assert abs(weights.sum().imag) > 1e-4
    power = [sum(kva(result.net, kind)) for kind in ("PVSystem", "Generator")]
    assert sum(power) == pytest.approx(weights.sum() * sum(kva(ppr.read(result.net.source), "PVSystem")), rel=1e-4)


def kva(feeder, kind):
    circuit = compiled(written(feeder, feeder.source.parent))
    for name in circuit.AllElementNames:
        if name.startswith(f"{kind}."):
            circuit.SetActiveElement(name)
            yield -complex(*circuit.ActiveCktElement.TotalPowers)


def test_a_merged_line_has_the_charging_of_its_sections(tmp_path):
    """Three kilometres of the line code, whose first entry is 9 nF/km."""
    feeder = feeder_of(tmp_path, "Disable Load.c")
    lines = compiled(written(reduced(feeder, ["b", "d"]).net, tmp_path)).Lines
    lines.Name = "eq_b_d"
    assert lines.Cmatrix[0] * lines.Length == pytest.approx(27, rel=1e-3)


def test_devices_with_power_get_no_note_on_linear_losses(tmp_path):
    assert not any("stay linear" in note for note in reduced(feeder_of(tmp_path), ["d"], losses="quadratic").notes)
