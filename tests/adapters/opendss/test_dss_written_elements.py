"""The elements of a reduced script. The voltages agree whatever these are, as reactors and generators take the rest."""

import numpy as np
import pandas as pd
import pytest
from dss_support import compiled, daily_error, feeder_of, magnitudes, reduced, saved, written

import pp_reduce as ppr
from pp_reduce.adapters.opendss.write.devices import _real_parts
from pp_reduce.adapters.opendss.write.shares import Shares

# The phases are not coupled, and no line has charging, so that each share follows from the lengths.
PLAIN = """
Clear
New Circuit.demo basekv=12.47 bus1=src mvasc3=1e6 mvasc1=1e6
New LineCode.plain nphases=3 units=km r1=.2 x1=.4 r0=.2 x0=.4 c1=0 c0=0
New LoadShape.day npts=2 interval=12 mult=[.5 1]
New Line.a bus1=src bus2=a linecode=plain length=1 units=km normamps=300 emergamps=700
New Line.b bus1=a bus2=b linecode=plain length=3000 units=m normamps=350 emergamps=450
New Line.c bus1=b bus2=c linecode=plain length=.01 units=km
"""


def elements(folder, more, keep=("b",), **settings):
    """The result, and a function that gives properties of the elements of one class, by name."""
    result = reduced(feeder_of(folder, more, PLAIN), list(keep), **settings)
    circuit, full = compiled(written(result.net, folder)), magnitudes(result.net.source)
    for node, size in zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True):
        assert "_losses" in node or abs(size - full[node]) < 1e-7

    def of(kind, *properties):
        found = {}
        for name in (name for name in circuit.AllElementNames if name.lower().startswith(f"{kind}.")):
            circuit.SetActiveElement(name)
            found[name.partition(".")[2]] = [value(circuit.ActiveCktElement.Properties(one).Val) for one in properties]
        return found

    return result, of


def value(text):
    try:
        return pytest.approx(float(text.strip("[]")), rel=5e-3, abs=1e-4)
    except ValueError:
        return text.lower()


def test_a_line_has_the_length_and_the_lowest_ratings_of_its_sections(tmp_path):
    result, of = elements(tmp_path, "")
    assert of("line", "bus1", "bus2", "length", "units", "normamps", "emergamps") == {
        "eq_src_b": ["src.1.2.3", "b.1.2.3", 4, "km", 300, 450]
    }
    assert not result.notes and not of("reactor") and not of("capacitor")
    assert result.net.script.startswith("! Reduced by pp_reduce from 4 to 2 buses\n")


def test_a_load_that_arrives_whole_keeps_its_name_and_parts_name_their_place(tmp_path):
    more = """
    New Load.whole bus1=c.2 phases=1 kv=7.2 kw=30 kvar=10
    New Load.across bus1=c.1.3 phases=1 conn=delta kv=12.47 kw=20 kvar=5
    New Load.split bus1=a.1.2 phases=1 conn=delta kv=12.47 kw=40 kvar=8
    New Generator.unit bus1=c.3 phases=1 kv=7.2 kw=3 kvar=4
    New Generator.line bus1=c.1.2 phases=1 conn=delta kv=12.47 kw=6 kvar=8
    """
    result, of = elements(tmp_path, more, aggregate=False)
    assert of("load", "bus1", "conn", "kv", "kw", "kvar") == {
        "whole": ["b.2", "wye", 7.2, 30, 10],
        "across": ["b.1.3", "delta", 12.47, 20, 5],
        "split_src_12": ["src.1.2", "delta", 12.47, 30, 6],
        "split_b_12": ["b.1.2", "delta", 12.47, 10, 2],
    }
    assert of("generator", "bus1", "conn", "kw", "kvar", "kva") == {
        "unit": ["b.3", "wye", 3, 4, 6],
        "line": ["b.1.2", "delta", 6, 8, 12],
    }
    places = result.injector_map.query("table == 'load'").sort_values("new_index")
    assert places.fate.tolist() == ["moved", "split", "split", "moved"]
    np.testing.assert_allclose(places.weight, [1, 0.25, 0.75, 1], atol=2e-3)
    assert len(result.notes) == 1 and "Line.eq_src_b" in result.notes[0]


def test_loads_of_one_kind_become_one_and_those_of_another_stay_apart(tmp_path):
    more = """
    New Load.one bus1=c.1 phases=1 kv=7.2 kw=30 kvar=10
    New Load.two bus1=c.1 phases=1 kv=7.5 kw=60 kvar=20
    New Load.three bus1=c kv=12.47 kw=90 kvar=30 conn=delta model=2
    """
    result, of = elements(tmp_path, more)
    assert of("load", "kw", "kvar", "model") == {
        "eq_b_1": [90, 30, 1],
        **{f"eq_b_{pair}": [30, 10, 2] for pair in (12, 13, 23)},
    }
    assert of("load", "kv")["eq_b_1"] == [7.4] and not result.notes
    weights = result.injector_map.query("fate == 'aggregated'").weight
    np.testing.assert_allclose(weights, [1, 1, 1 / 3, 1 / 3, 1 / 3], atol=1e-4)


def test_an_inverter_is_split_with_its_ratings_and_a_sliver_goes_to_its_larger_part(tmp_path):
    more = """
    New PVSystem.pv bus1=a.1 phases=1 kv=7.2 kva=50 pmpp=40
    New Line.near bus1=b bus2=near linecode=plain length=.01 units=km
    New Line.far bus1=near bus2=far linecode=plain length=1 units=km
    New Storage.cell bus1=near kv=12.47 kwrated=30 kva=36 kwhrated=90 state=discharging
    """
    result, of = elements(tmp_path, more, ["b", "far"], aggregate=False)
    assert of("pvsystem", "pmpp", "kva") == {"pv_src_1": [30, 37.5], "pv_b_1": [10, 12.5]}
    assert of("storage", "kwrated", "kva", "kwhrated") == {f"cell_b_{phase}": [10, 12, 30] for phase in (1, 2, 3)}
    totals = result.injector_map.query("table != 'vsource'").groupby("index").weight.sum()
    np.testing.assert_allclose(totals, 1, atol=2e-3)
    assert sum("Storage moved" in note for note in result.notes) == 1


@pytest.mark.parametrize(
    ("bank", "expected"),
    [
        ("bus1=c kv=12.47 kvar=300", [[f"b.{phase}", "b.0", 7.2, 100] for phase in "123"]),
        (
            "bus1=c kv=12.47 kvar=300 conn=delta",
            [[f"b.{one}", f"b.{two}", 12.47, 100] for one, two in ("12", "13", "23")],
        ),
        ("bus1=c.2 phases=1 kv=7.2 kvar=1.5", [["b.2", "b.0", 7.2, 1.5]]),
        ("bus1=c.2 phases=1 kv=7.2 kvar=.5", []),
    ],
)
def test_a_bank_stays_a_bank(bank, expected, tmp_path):
    _, of = elements(tmp_path, f"New Capacitor.k {bank}")
    assert list(of("capacitor", "bus1", "bus2", "kv", "kvar").values()) == expected


def test_a_reactor_to_ground_or_between_phases_stays_one_element(tmp_path):
    for ends, second in (("bus1=c.2", "b.0"), ("bus1=c.2 bus2=c.3", "b.3")):
        _, of = elements(tmp_path, f"New Reactor.x phases=1 {ends} r=300 x=4000")
        name = "eq_b" if second == "b.0" else "eq_b_b"
        assert of("reactor", "bus1", "bus2", "r", "x") == {name: ["b.2", second, 300, 4000]}


@pytest.mark.parametrize(("count", "loads"), [(8, 8), (9, 1)])
def test_more_than_eight_shapes_on_one_node_are_blended(count, loads, tmp_path):
    more = "".join(
        f"New LoadShape.s{k} npts=2 interval=12 mult=[1 {k / 10}]\n"
        f"New Load.l{k} bus1=c.1 phases=1 kv=7.2 kw=10 kvar=2 daily=s{k}\n"
        for k in range(count)
    )
    result, of = elements(tmp_path, more)
    assert list(of("load", "kw", "kvar", "kv").values()) == [[10 * count / loads, 2 * count / loads, 7.2]] * loads
    assert len(result.notes) == (loads == 1)
    np.testing.assert_allclose(result.injector_map.weight, np.ones(count + 1), atol=1e-4)


@pytest.mark.parametrize(("kvar", "loads"), [(-15.98, 9), (-15.96, 1)])
def test_loads_whose_reactive_powers_cancel_keep_their_shapes(kvar, loads, tmp_path):
    more = "".join(
        f"New LoadShape.s{k} npts=2 interval=12 mult=[1 {k / 10}]\n"
        f"New Load.l{k} bus1=c.1 phases=1 kv=7.2 kw=10 kvar={2 if k else kvar} daily=s{k}\n"
        for k in range(9)
    )
    assert len(elements(tmp_path, more)[1]("load")) == loads


def test_a_kept_branch_keeps_its_name_in_the_map(tmp_path):
    fates = elements(tmp_path, "", ["a", "b"])[0].branch_map.set_index("index")
    assert fates.loc["b"].tolist() == ["line", "kept", "line", "b"] and fates.fate["c"] == "absorbed"


def test_expand_refuses_what_is_no_scenario_of_the_reduced_feeder(tmp_path):
    result = elements(tmp_path, "New Load.x bus1=c kv=12.47 kw=30")[0]
    with pytest.raises(ppr.InputError, match="must be the reduced feeder"):
        result.expand(result.net.solve())
    with pytest.raises(ppr.InputError, match=r"b\.4"):
        result.expand(result.net.with_commands("New Reactor.n phases=1 bus1=b.4 r=1 x=1"))


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"voltages": "nominal"}, "are missing"), ({"voltages": "nominal", "losses": "quadratic"}, "are estimated")],
)
def test_a_note_on_nominal_voltages_comes_only_where_power_moved(settings, words, tmp_path):
    assert "nominal" not in " ".join(reduced(feeder_of(tmp_path, "", PLAIN), ["b"], **settings).notes)
    loaded = feeder_of(tmp_path, "New Load.c bus1=c kv=12.47 kw=900", PLAIN)
    assert sum(words in note for note in reduced(loaded, ["b"], **settings).notes) == 1


def test_only_a_bus_whose_base_is_far_from_its_voltage_is_named(tmp_path):
    text = f"{PLAIN}New Transformer.t buses=[c low] kvs=[12.47 .48]\nSet VoltageBases=[12.47]\nCalcVoltageBases\n"
    (note,) = reduced(ppr.read(saved(tmp_path, text)), ["low"]).notes
    assert note.startswith("The voltage base of bus ['low'] is far")


def test_the_loading_of_each_removed_line_is_its_current_over_its_rating(tmp_path):
    more = "New Load.a bus1=a.2 phases=1 kv=7.2 kw=720 pf=1 daily=day\nNew Load.c bus1=c.2 phases=1 kv=7.2 kw=72 pf=1"
    result = reduced(feeder_of(tmp_path, more, PLAIN), ["b"])
    loading = result.run_timeseries(mode="daily", steps=2, step_seconds=12 * 3600).loading_percent["line"]
    np.testing.assert_allclose(loading[["a", "b", "c"]], [[20, 1 / 0.35, 2.5], [110 / 3, 1 / 0.35, 2.5]], rtol=1e-2)


WYE = "New Transformer.t buses=[c low] kvs=[12.47 .48] kvas=[5000 5000] xhl=.1 %rs=[.01 .01] ppm=0 conns="
SPLIT = """
New Transformer.t phases=1 windings=3 buses=[c.2 low.1.0 low.0.2] kvs=[7.2 .12 .12] kvas=[500 500 500] ppm=0
~ xhl=.1 xht=.1 xlt=.1 %rs=[.01 .01 .01]
"""
FOUR_WIRES = """
New Line.n1 phases=4 bus1=b.1.2.3.4 bus2=low.1.2.3.4 r1=.01 x1=.01 r0=.01 x0=.01 c1=0 c0=0
New Reactor.earth phases=1 bus1=b.4 r=1 x=0
"""


@pytest.mark.parametrize(
    ("more", "load", "expected"),
    [
        (f"{WYE}[wye wye]", "low.2 kv=.277", {"b.2": ["wye", 30]}),
        (f"{WYE}[delta wye]", "low.1 kv=.277", {"b.1.3": ["delta", 30]}),
        (f"{WYE}[wye wye]", "low.2.3 kv=.48 conn=delta", {"b.2.3": ["delta", 30]}),
        (SPLIT, "low.1.2 kv=.24", {"b.2": ["wye", 30]}),
        (FOUR_WIRES, "low.3.1 kv=12.47", {"b.1.3": ["delta", 30]}),
    ],
)
def test_a_load_arrives_between_the_conductors_that_carry_its_current(more, load, expected, tmp_path):
    _, of = elements(tmp_path, f"{more}\nNew Load.l phases=1 bus1={load} kw=30 kvar=10")
    assert {bus: rest for bus, *rest in of("load", "bus1", "conn", "kw").values()} == expected


def test_the_stub_of_quadratic_losses_has_the_impedance_of_the_removed_way(tmp_path):
    more = "New Load.l bus1=c.2 phases=1 kv=7.2 kw=30 kvar=10\nNew Generator.g bus1=c.3 phases=1 kv=7.2 kw=20 kvar=0"
    result, of = elements(tmp_path, more, ["a"], losses="quadratic")
    ends = of("line", "bus1", "bus2", "rmatrix", "xmatrix")
    assert ends["a_load_losses"] == ["a.2", "a_load_losses.2", 3.01 * 0.2, 3.01 * 0.4]
    assert ends["a_generation_losses"] == ["a.3", "a_generation_losses.3", 3.01 * 0.2, 3.01 * 0.4]
    assert list(of("load", "bus1", "kw", "kvar").values()) == [["a_load_losses.2", 30, 10]]
    assert len(result.notes) == 1 and len(ends) == 3


def test_a_disabled_device_on_a_removed_bus_is_listed_without_a_share(tmp_path):
    more = "New Load.off bus1=c kv=12.47 kw=30\nEdit Load.off enabled=no"
    result, _ = elements(tmp_path, more)
    assert result.injector_map.query("table == 'load'")[["fate", "weight"]].values.tolist() == [["dropped", 0]]
    assert result.dropped.reason.tolist() == ["it was disabled, and a bus of it was removed"]


@pytest.mark.parametrize(
    "device", ["Load.{} kw=10 pf=1", "Generator.{} kw=10 pf=1", "PVSystem.{} pmpp=10 kva=12 vminpu=.95 vmaxpu=1.05"]
)
def test_devices_below_within_and_above_their_voltage_limits_stay_apart(device, tmp_path):
    ratings = {"low": 8.5, "one": 7.2, "two": 7.25, "high": 6.3}
    more = "".join(f"New {device.format(name)} bus1=c.1 phases=1 kv={kv}\n" for name, kv in ratings.items())
    _, of = elements(tmp_path, more)
    assert sorted(kv.expected for (kv,) in of(device.partition(".")[0].lower(), "kv").values()) == pytest.approx(
        [6.3, 7.225, 8.5], rel=1e-3
    )


def test_a_tiny_generator_keeps_its_power_factor_and_one_that_is_off_its_ratings(tmp_path):
    more = """
    New Generator.tiny bus1=c.1 phases=1 kv=7.2 kw=.03 kvar=.04
    New Load.idle bus1=c kv=12.47 kw=30 kvar=12 daily=day
    Set LoadMult=0
    """
    _, of = elements(tmp_path, more)
    assert list(of("generator", "kw", "kvar", "kva").values()) == [[0.03, 0.04, 0.06]]
    assert list(of("load", "kw", "kvar").values()) == [[10, 4]] * 3


@pytest.mark.parametrize(("km", "names"), [(0.003, ["eq_src_1", "l_b_1"]), (0.005, ["l_b_1", "l_src_1"])])
def test_a_share_below_a_thousandth_loses_its_name(km, names, tmp_path):
    more = f"Edit Line.a length={4 - km}\nEdit Line.b length={1e3 * km}\nNew Load.l bus1=a.1 phases=1 kv=7.2 kw=30"
    found = sorted(elements(tmp_path, more, aggregate=False)[1]("load"))
    assert found == (["eq_src_1", "l"] if km < 0.004 else names)


@pytest.mark.parametrize(("km", "expected"), [(0.07, [[40]]), (0.09, [[0.9], [39.1]])])
def test_a_share_of_an_inverter_needs_two_percent(km, expected, tmp_path):
    more = f"Edit Line.a length={4 - km}\nEdit Line.b length={1e3 * km}\n"
    _, of = elements(tmp_path, f"{more}New PVSystem.pv bus1=a.1 phases=1 kv=7.2 kva=50 pmpp=40")
    assert list(of("pvsystem", "pmpp").values()) == expected


def test_inverters_become_one_only_if_their_ratings_have_the_same_proportions(tmp_path):
    more = "".join(
        f"New PVSystem.p{at} bus1=c.1 phases=1 kv={kv} kva={kva} pmpp={kw}\n"
        for at, (kv, kva, kw) in enumerate([(7.2, 10, 8), (7.5, 30, 24), (7.2, 10, 8.1)])
    )
    _, of = elements(tmp_path, more)
    assert list(of("pvsystem", "kva", "pmpp", "kv").values()) == [[10, 8.1, 7.2], [40, 32, 7.423]]


def test_a_load_whose_powers_follow_different_shapes_is_written_as_two(tmp_path):
    more = "New LoadShape.both npts=2 interval=12 mult=[1 .5] qmult=[.2 1]\n"
    result, of = elements(tmp_path, f"{more}New Load.l bus1=c.1 phases=1 kv=7.2 kw=30 kvar=40 daily=both")
    assert list(of("load", "kw", "kvar").values()) == [[30, 0], [0, 40]]
    np.testing.assert_allclose(
        result.injector_map.query("table == 'load'").weight, [0.36 - 0.48j, 0.64 + 0.48j], atol=1e-4
    )


def test_blended_loads_have_the_sum_of_their_shapes_and_the_mean_of_their_voltages(tmp_path):
    more = "".join(
        f"New LoadShape.s{k} npts=2 interval=12 mult=[1 {k / 10}]\n"
        f"New Load.l{k} bus1=c.1 phases=1 kv={7.1 + k / 40} kw={k + 1} kvar=1 daily=s{k}\n"
        for k in range(9)
    )
    result, of = elements(tmp_path, more)
    assert list(of("load", "kw", "kvar", "kv").values()) == [[45, 9, 7.23]]
    assert daily_error(result, tmp_path) < 1e-7


def test_a_small_transformer_is_modelled_on_the_one_between_its_own_levels(tmp_path):
    more = "New Transformer.other phases=1 buses=[c.1 far.1] kvs=[7.2 2.4] kvas=[50 50] xhl=2 ppm=0\n" + "".join(
        f"New Transformer.t{k} phases=1 buses=[c.1 s{k}.1] kvs=[7.2 .277] kvas=[.1 .1] xhl=5 ppm=0\n"
        f"New Line.s{k} phases=1 bus1=s{k}.1 bus2=low.1 r1=1e-3 x1=1e-3 r0=1e-3 x0=1e-3 c1=0 c0=0\n"
        for k in range(5)
    )
    assert list(elements(tmp_path, more, ["b", "low"])[1]("transformer", "kva", "xhl", "kv").values()) == [
        [0.5, 5, 0.277]
    ]


@pytest.mark.parametrize("settings", ["", "leadlag=lead taps=[1.025 1]"])
def test_transformers_side_by_side_become_one_of_their_kind_with_the_sum_of_their_ratings(settings, tmp_path):
    more = "".join(
        f"New Transformer.t{k} buses=[c s{k}] conns=[delta wye] kvs=[12.47 .48] kvas=[300 300] xhl=5 ppm=0 {settings}\n"
        f"New Line.s{k} bus1=s{k} bus2=low r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6 c1=0 c0=0\n"
        for k in range(5)
    )
    result, of = elements(tmp_path, more, ["b", "low"])
    assert list(of("transformer", "kva", "xhl", "kv", "conn", "bus").values()) == [
        [1500, 5, 0.48, "wye", "low.1.2.3.0"]
    ]
    assert set(result.branch_map.query("table == 'transformer'").fate) == {"absorbed"}


@pytest.mark.parametrize(("line", "terminal", "expected"), [("a", 1, 1), ("b", 2, 2), ("b", 1, None), ("c", 1, None)])
def test_a_monitor_follows_its_bus_to_the_merged_line(line, terminal, expected, tmp_path):
    result, of = elements(tmp_path, f"New Monitor.m element=Line.{line} terminal={terminal} mode=1 ppolar=no")
    found = list(of("monitor", "element", "terminal", "mode", "ppolar").values())
    assert found == [["line.eq_src_b", expected, 1, "no"]] * bool(expected)
    assert result.dropped.reason.tolist() == [f"Line.{line} was removed"] * (not expected)
    assert result.branch_map.fate.tolist() == ["merged", "merged", "absorbed"]


def test_phases_that_cross_and_a_sliver_of_capacitance_are_written_as_they_are(tmp_path):
    more = "Edit Line.b bus2=b.2.3.1 c1=10 c0=4 r1=2e-4 x1=4e-4 r0=2e-4 x0=4e-4\nNew Load.b bus1=b.1 phases=1 kv=7.2"
    _, of = elements(tmp_path, more)
    assert list(of("line", "bus1", "bus2").values()) == [["src.1.2.3", "b.2.3.1"]]


@pytest.mark.parametrize(("kv", "expected"), [(0.5, 0.2771), (0.6, 0.3464)])
def test_a_capacitor_is_rated_for_its_level_unless_its_voltage_is_far_from_that(kv, expected, tmp_path):
    more = f"""
    New Transformer.t buses=[b low] kvs=[12.47 {kv}] kvas=[500 500]
    New Line.s bus1=low bus2=end r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 c1=0 c0=0
    New Capacitor.k bus1=end.1 phases=1 kv={expected} kvar=10
    """
    _, of = elements(tmp_path, more, ["b", "low"])
    assert list(of("capacitor", "kv", "kvar").values()) == [[expected, 10]]


def test_with_quadratic_losses_loads_at_different_voltages_stay_apart(tmp_path):
    more = "".join(f"New Load.l{at} bus1=c.1 phases=1 kv={kv} kw=10\n" for at, kv in enumerate([7.1, 7.12, 7.3]))
    assert len(elements(tmp_path, more, ["a"])[1]("load")) == 1
    result, of = elements(tmp_path, more, ["a"], losses="quadratic")
    assert list(of("load", "kw").values()) == [[10], [20]] and "from 4 to 3 buses" in result.net.script


def test_an_idle_inverter_gets_the_stub_of_its_rating_beside_a_load_between_phases(tmp_path):
    more = """
    New PVSystem.pv bus1=c kv=12.47 pmpp=90 kva=100 irradiance=0
    New Load.l bus1=b.1.2 phases=1 conn=delta kv=12.47 kw=30
    """
    result, of = elements(tmp_path, more, ["a"], losses="quadratic")
    assert {bus.partition(".")[0] for (bus,) in of("pvsystem", "bus1").values()} == {"a_generation_losses"}
    assert "stay linear" not in " ".join(result.notes)
    assert [ends[-4:] for (ends,) in of("load", "bus1").values()] == [".1.2"]


def test_a_branch_without_a_rating_has_no_loading(tmp_path):
    more = """
    Edit Line.c normamps=0
    New Reactor.r bus1=c kv=12.47 kvar=90 normamps=5
    New Load.x bus1=c kv=12.47 kw=300 daily=day
    """
    run = elements(tmp_path, more)[0].run_timeseries(mode="daily", steps=2, step_seconds=12 * 3600)
    assert (run.loading_percent["line"] == 0).all().to_dict() == {"a": False, "b": False, "c": True}


def test_reactors_in_series_become_a_line_without_a_length_in_km(tmp_path):
    more = "New Reactor.x bus1=b bus2=x r=1 x=2\nNew Reactor.y bus1=x bus2=y r=1 x=2"
    assert elements(tmp_path, more, ["b", "y"])[1]("line", "units", "length")["eq_b_y"] == ["none", 1]


def test_a_control_lists_its_inverters_with_the_most_phases_first(tmp_path):
    more = """
    New PVSystem.one bus1=b.1 phases=1 kv=7.2 pmpp=9 kva=10
    New PVSystem.three bus1=b kv=12.47 pmpp=9 kva=10
    New PVSystem.moved bus1=c.2 phases=1 kv=7.2 pmpp=9 kva=10
    New XYCurve.vv npts=2 xarray=[0.5 1.5] yarray=[0 0]
    New InvControl.vv mode=voltvar vvc_curve1=vv
    """
    script = elements(tmp_path, more)[0].net.script.lower()
    assert script.rindex("pvsystem.three") < script.rindex("pvsystem.one")


UNEQUAL = """
New Transformer.t buses=[b f] conns=[delta {}] kvs=[12.47 4.16] kvas=[{kva} {kva}] xhl=5
New Line.f1 bus1=f bus2=f1 rmatrix=[.3|.1 .3|.09 .1 .3] xmatrix=[.6|.35 .6|.2 .25 .6]
New Line.f2 bus1=f1 bus2=f2 r1=.3 x1=.2 r0=.6 x0=.9 c1=9 c0=9
"""


@pytest.mark.parametrize(
    ("winding", "kva", "load", "kinds"),
    [
        ("delta", 1000, "f1.1.2 kv=4.16 conn=delta", {"delta"}),
        ("wye", 1000, "f1.1.2 kv=4.16 conn=delta", {"delta", "wye"}),
        ("wye", 20, "f1.1.2 kv=4.16 conn=delta", {"delta", "wye"}),
        ("wye", 1000, "f1.1 kv=2.4", {"wye"}),
    ],
)
def test_unequal_coupling_puts_no_load_to_the_ground_of_an_ungrounded_system(winding, kva, load, kinds, tmp_path):
    more = f"{UNEQUAL.format(winding, kva=kva)}New Load.l phases=1 bus1={load} kw=5"
    _, of = elements(tmp_path, more, ["b", "f", "f2"])
    assert {conn for (conn,) in of("load", "conn").values()} == kinds
    assert bool(of("isource")) == (winding == "delta")


def test_a_load_across_a_centre_tap_stays_between_its_two_halves(tmp_path):
    more = f"""{SPLIT}
    New Line.drop phases=2 bus1=low.1.2 bus2=house.1.2 rmatrix=[1e-4|0 1e-4] xmatrix=[1e-4|0 1e-4]
    New Load.oven phases=1 bus1=house.1.2 kv=.24 kw=8
    """
    assert list(elements(tmp_path, more, ["c", "low"])[1]("load", "bus1", "kw").values()) == [["low.1.2", 8]]


def test_a_delta_bank_is_rated_for_the_voltage_between_the_phases_of_its_level(tmp_path):
    more = """
    New Transformer.t buses=[b low] kvs=[12.47 .5] kvas=[500 500]
    New Line.s bus1=low bus2=end r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6 c1=0 c0=0
    New Capacitor.k bus1=end conn=delta kv=.48 kvar=30
    """
    found = elements(tmp_path, more, ["b", "low"])[1]("capacitor", "kv", "kvar").values()
    np.testing.assert_allclose([[one.expected for one in row] for row in found], [[0.48, 10]] * 3, rtol=1e-4)


def test_a_capacitor_between_two_phases_is_no_delta_bank(tmp_path):
    more = """
    New Capacitor.k phases=1 bus1=c.1 bus2=c.3 kv=12.47 kvar=50
    New Reactor.x phases=1 bus1=c.1 bus2=c.2 r=0 x=9000
    New Reactor.y like=x bus1=c.2 bus2=c.3
    """
    assert not elements(tmp_path, more)[1]("capacitor")


def test_the_shunts_of_a_two_phase_bus_are_one_reactor(tmp_path):
    more = """
    New Line.two phases=2 bus1=b.1.3 bus2=two.1.3 rmatrix=[1|0 1] xmatrix=[1|0 1] cmatrix=[0|0 0]
    New Line.on like=two bus1=two.1.3 bus2=end.1.3
    New Reactor.x phases=2 bus1=end.1.3 r=300 x=4000
    """
    assert elements(tmp_path, more, ["b", "two"])[1]("reactor", "bus1") == {"eq_two": ["two.1.3"]}


def test_the_large_shares_of_an_inverter_take_over_the_small_and_the_negative_ones():
    leg, weight = np.array([0, 0, 0, 0, 1, 2, 2]), np.array([0.6, 0.3, 0.01, -0.1, 0.01, 0.1, -0.3])
    np.testing.assert_allclose(_real_parts(Shares(leg, leg, leg, weight), 3), [0.54, 0.27, 0, 0, 0, 0, 0])


@pytest.mark.parametrize(("keep", "dropped"), [("abc", []), ("b", ["off"])])
def test_a_disabled_device_without_a_bus_goes_only_if_something_is_removed(keep, dropped, tmp_path):
    result, _ = elements(tmp_path, "New Load.off bus1=nowhere kv=12.47 kw=30 enabled=no", keep)
    assert result.dropped["index"].tolist() == dropped


def test_a_reversible_regulator_needs_no_note_in_a_script_that_does_not_solve(tmp_path):
    more = """
    New Transformer.reg buses=[b r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.01
    New RegControl.reg transformer=reg winding=2 vreg=120 ptratio=60 reversible=yes
    """
    assert not elements(tmp_path, more, ["b", "r"])[0].notes


def test_the_weights_of_a_three_phase_inverter_hold_the_losses_of_its_way(tmp_path):
    more = """
    New PVSystem.pv bus1=c kv=12.47 kva=900 pmpp=900
    New PVSystem.other bus1=c.1 phases=1 kv=7.4 kva=300 pmpp=300
    """
    result, _ = elements(tmp_path, more, ["src"])
    totals = result.injector_map.query("table == 'pvsystem'").groupby("index").weight.sum()
    power = compiled(result.net.source).TotalPower
    assert (totals * pd.Series({"pv": 900, "other": 300})).sum() == pytest.approx(complex(*power), rel=1e-4)
