"""Slacks, ratings and transformers as `read` takes them, and an equivalent that is handed over as a file."""

import numpy as np
import pandapower as pp
import pypowsybl
import pytest
from exchange_samples import RAW, UCTE, second_opinion, voltages
from file_samples import solved, with_notes
from pandapower.contingency import run_contingency
from pandapower.toolbox import replace_sgen_by_gen

import pp_reduce as ppr
from pp_reduce.cli import main

CASE = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 230 1 1.1 0.9; 3 1 150 0 0 0 1 1 0 115 1 1.1 0.9;
4 2 10 0 0 0 2 1 0 230 1 1.1 0.9; 5 1 30 5 0 0 2 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 300 -300 1 100 1 300 0; 4 50 0 300 -300 1 100 1 300 0];
mpc.branch = [
1 2 0.001 0.02 0 400 440 480 0 0 1 -360 360;
3 2 0.001 0.05 0 100 110 120 1 0 1 -360 360;
1 4 0.001 0.02 0 400 0 0 0 0 1 -360 360;
4 5 0.001 0.02 0 400 0 0 0 0 1 -360 360;
5 2 0.001 0.02 0 400 0 0 0 0 1 -360 360];
"""


@pytest.fixture
def read(tmp_path):
    def net_and_notes(name, text, **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return with_notes(lambda: ppr.read(tmp_path / name, **options))

    return net_and_notes


@pytest.mark.slow
def test_a_transformer_of_ratio_one_is_monitored_or_named(read):
    plain, notes = read("a.m", CASE)
    assert len(plain.impedance) == 1 and 'unit_ratio="trafo"' in notes
    net, notes = read("a.m", CASE, unit_ratio="trafo")
    assert not notes and abs(voltages(solved(net)) - voltages(solved(plain))).max() < 1e-9
    found = run_contingency(net, {"line": {"index": [0]}}, numba=False)
    assert 150 < found["trafo"]["max_loading_percent"][0] < 155


def test_a_file_without_a_slack_gets_its_largest_generator_or_the_given_one(read):
    slackless = UCTE.replace("Nord         0 3", "Nord         0 2")
    net, notes = read("a.uct", slackless)
    assert net.bus.name[net.ext_grid.bus].tolist() == ["DSUED_11"] and "slack= chooses another" in notes
    right = voltages(solved(read("a.uct", UCTE)[0]))
    assert abs(voltages(solved(read("a.uct", slackless, slack="DNORD_11")[0])) - right).max() < 1e-9
    net, notes = read("a.uct", slackless.replace(" 0 2 ", " 0 0 "))
    assert len(net.ext_grid) == 1 and solved(net).res_bus.vm_pu.notna().all() and "names no slack" in notes


def test_a_slack_bus_without_a_machine_is_named(read):
    idle = RAW.replace("1.0,1,100.0,300.0", "1.0,0,100.0,300.0")
    net, notes = read("a.raw", idle)
    assert net.bus["number"][net.ext_grid.bus].tolist() == [12]
    assert "[11]: the file's slack bus has no machine" in notes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text", "bus"), [("a.raw", RAW, 12), ("a.raw", RAW, 20), ("a.m", CASE, 4)], ids=range(3)
)
def test_a_given_slack_replaces_that_of_the_file(read, name, text, bus):
    net, notes = read(name, text, slack=bus)
    assert net.bus.number[net.ext_grid.bus].tolist() == [bus] and "slack= names another" in notes
    assert solved(net).converged
    with pytest.raises(ppr.FileError, match="slack=77"):
        read(name, text, slack=77)


@pytest.mark.slow
def test_an_option_that_a_format_lacks_is_refused(read):
    with pytest.raises(ppr.FileError, match="taps is for CGMES"):
        read("a.m", CASE, taps="scheduled")
    with pytest.raises(ppr.FileError, match="no ratings 'winter'"):
        read("a.raw", RAW, ratings="winter")
    with pytest.raises(ppr.InputError, match="unit_ratio='line'"):
        read("a.m", CASE, unit_ratio="line")


@pytest.mark.slow
def test_ratings_b_and_c_are_columns_and_can_be_the_limit(read):
    net = read("a.m", CASE, unit_ratio="trafo", ratings="C")[0]
    assert net.trafo[["sn_mva", "rate_b_mva", "rate_c_mva"]].iloc[0].tolist() == [120, 110, 120]
    assert (net.line.max_i_ka * 230 * 3**0.5).tolist() == pytest.approx([480, 400, 400, 400])


def test_each_rating_of_a_raw_file_is_written_to_its_own_field(read, tmp_path):
    rated = RAW.replace("0.08,200.0,0.0,0.0,0.001", "0.08,200.0,210.0,220.0,0.001")
    rated = rated.replace("-30.0,40.0,0.0,0.0", "-30.0,40.0,44.0,48.0").replace(
        "-3.0,150.0,0.0,0.0", "-3.0,150.0,160,170"
    )
    with_notes(ppr.write, read("a.raw", rated)[0], tmp_path / "out.raw")
    text = (tmp_path / "out.raw").read_text(encoding="utf-8")
    assert all(f", {a}.0, {b}.0, {c}.0," in text for a, b, c in [(200, 210, 220), (40, 44, 48), (150, 160, 170)])


@pytest.mark.parametrize("reduction", [ppr.ReiReduction(), ppr.WardReduction(kind="extended")], ids=["rei", "xward"])
def test_an_equivalent_is_marked_in_its_file_and_solves_from_a_flat_start(read, tmp_path, reduction):
    net = read("a.m", CASE, unit_ratio="trafo")[0]
    reduced = reduction.apply(net, net.bus.area == 1).net
    for name in ("out.m", "out.raw"):
        with_notes(ppr.write, reduced, tmp_path / name)
        again = with_notes(lambda name=name: ppr.read(tmp_path / name, unit_ratio="trafo"))[0]
        assert again.line.rate_c_mva.max() == 480 and again.trafo.rate_b_mva.max() == 110
        assert set(again.bus.area[again.bus.number > 5]) == {999} and set(again.bus.area[:3]) == {1}
    circuits = [*again.line.psse_id, *again.trafo.psse_id]
    assert circuits.count("1") == 2 and "99" in circuits and set(circuits) <= {"1", "98", "99"}
    network = pypowsybl.network.load(str(tmp_path / "out.raw"))
    assert pypowsybl.loadflow.run_ac(network, pypowsybl.loadflow.Parameters(distributed_slack=False))[0]
    np.testing.assert_allclose(
        network.get_bus_breaker_view_buses().v_mag["B3"] / 115, solved(net).res_bus.vm_pu[2], 1e-4
    )


@pytest.mark.slow
def test_a_rating_that_replaces_a_is_named_when_written(read, tmp_path):
    net = read("a.m", CASE, ratings="B")[0]
    assert net.line.rate_a_mva[0] == 400 and "ratings= chose" in with_notes(ppr.write, net, tmp_path / "b.raw")[1]


def test_pypowsybl_solves_a_mat_file_with_added_buses_and_fixed_generators(read, tmp_path):
    net = read("a.raw", RAW)[0]
    with_notes(ppr.write, net, tmp_path / "a.mat")
    theirs = second_opinion(tmp_path / "a.mat")[1].abs().rename(lambda bus: int(bus.split("-")[1]) - 1)
    np.testing.assert_allclose(theirs[net.bus.index], solved(net).res_bus.vm_pu, atol=1e-7)
    assert with_notes(ppr.read, tmp_path / "a.mat")[0].bus.name.iloc[-1].strip() == ""


def test_the_command_line_takes_the_options(read, tmp_path):
    read("a.m", CASE)
    options = ["--slack", "4", "--unit-ratio", "trafo", "--ratings", "B", "--keep-number", "2,3"]
    assert main(["reduce", str(tmp_path / "a.m"), "--steps", "kron", *options, "-o", str(tmp_path / "a.json")]) == 0
    net = pp.from_json(str(tmp_path / "a.json"))
    assert net.ext_grid.bus.tolist() == [3] and net.trafo.sn_mva.tolist() == [110]


def test_a_second_generator_of_a_bus_warns_of_its_reactive_range(read):
    """The first may give 2 Mvar, and holding the voltage takes more."""
    case = CASE.replace("4 50 0 300 -300 1 100 1 300 0", "4 25 0 2 -2 1 100 1 300 0; 4 25 0 300 -300 1 100 1 300 0")
    net, notes = read("a.m", case)
    assert "mpc.gen rows [3]" in notes and "replace_sgen_by_gen" in notes
    replace_sgen_by_gen(net, net.sgen.index)
    pp.runpp(net, enforce_q_lims=True)
    assert net.res_bus.vm_pu[3] == pytest.approx(1) and net.res_gen.q_mvar.sum() > 2


def test_a_raw_file_of_another_revision_is_named(read):
    with pytest.raises(ppr.FileError, match="it is of revision 30"):
        read("a.raw", "0, 100.0, 30 / old\n\n\n")
