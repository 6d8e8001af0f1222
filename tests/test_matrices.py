"""The labelled matrices, judged by hand, by the textbook and by pandapower's power flow."""

import copy
from fractions import Fraction

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from judge import solved
from nets import add_trafo3w, bundled, graph_net

import pp_reduce as ppr
from pp_reduce import matrices
from pp_reduce.adapters.pandapower.analysis import factors

REACTANCES = {0: 0.0608, 1: 0.1198, 2: 0.1813}


def laplacian(branches):
    buses = sorted({bus for ends in branches for bus in ends})
    Y = pd.DataFrame(0, buses, buses, dtype=object)
    for (first, second), y in branches.items():
        for row, col, sign in [(first, first, 1), (second, second, 1), (first, second, -1), (second, first, -1)]:
            Y.loc[row, col] += sign * y
    return Y


@st.composite
def networks(draw):
    """A connected network of fractions, and its buses in some order."""
    size, conductances = draw(st.integers(4, 7)), st.builds(Fraction, st.integers(1, 9), st.integers(1, 4))
    tree = [(draw(st.integers(0, bus - 1)), bus) for bus in range(1, size)]
    meshes = draw(st.lists(st.tuples(st.integers(0, 1), st.integers(2, size - 1)), max_size=3))
    return laplacian({ends: draw(conductances) for ends in tree + meshes}), draw(st.permutations(range(size)))


@given(networks())
def test_a_laplacian_stays_one(drawn):
    Y, order = drawn
    reduced = matrices.kron(Y, order[:3]).to_numpy()
    assert (reduced == reduced.T).all() and (reduced.sum(axis=1) == 0).all()
    assert (reduced[~np.eye(3, dtype=bool)] <= 0).all() and (reduced.diagonal() > 0).all()
    assert (matrices.transfer(Y, order[:3]).sum() == 1).all()


@pytest.mark.slow
@given(networks())
def test_effective_impedances_stay(drawn):
    Y, order = drawn
    full, keep = matrices.effective_impedance(Y), order[:3]
    assert matrices.effective_impedance(matrices.kron(Y, keep)).equals(full.loc[keep, keep])
    assert full.loc[keep[0], keep[1]] == 1 / matrices.kron(Y, keep[:2]).iloc[0, 0]


@pytest.mark.slow
@given(networks())
def test_reducing_in_stages_is_reducing_at_once(drawn):
    Y, order = drawn
    assert (matrices.kron(matrices.kron(Y, order[:3]), order[:2]) == matrices.kron(Y, order[:2])).all(axis=None)


@pytest.mark.slow
@given(networks())
def test_the_order_changes_the_fill_in_on_the_way_and_not_the_end(drawn):
    Y, order = drawn
    at_once, before = matrices.kron(Y, sorted(order[:2])), Y
    for step in matrices.eliminate(Y, order[2:]):
        neighbours = [bus for bus in before.index if bus != step.bus and before.loc[bus, step.bus] != 0]
        apart = [(i, j) for i in neighbours for j in neighbours if i < j and before.loc[i, j] == 0]
        assert sorted(step.fill_in) == apart
        before = step.matrix
    assert (before == at_once).all(axis=None)
    assert (matrices.eliminate(Y, order[:1:-1])[-1].matrix == at_once).all(axis=None)


@pytest.mark.slow
@given(networks())
def test_floats_and_complex_numbers_agree_with_fractions(drawn):
    Y, order = drawn
    turned = Y.astype(float) * (1 - 3j)
    for function, arguments, factor in [
        (matrices.kron, [order[:3]], 1 - 3j),
        (matrices.transfer, [order[:3]], 1),
        (matrices.effective_impedance, [], 1 / (1 - 3j)),
    ]:
        exact, rounded = function(Y, *arguments), function(turned, *arguments)
        assert exact.index.equals(rounded.index) and exact.columns.equals(rounded.columns)
        np.testing.assert_allclose(rounded, exact.astype(float) * factor, atol=1e-12)


def test_star_to_delta_by_label():
    star = laplacian({("a", "n"): Fraction(1), ("b", "n"): 2, ("c", "n"): 3})
    delta = matrices.kron(star[["n", "c", "b", "a"]], ["c", "a", "b"])
    assert delta.loc["c"].tolist() == [Fraction(3, 2), Fraction(-1, 2), -1] and delta.index.tolist() == ["c", "a", "b"]
    assert matrices.transfer(star, ["a", "b", "c"])["n"].tolist() == [Fraction(1, 6), Fraction(1, 3), Fraction(1, 2)]


def test_shunts_and_separate_parts_in_the_effective_impedance():
    Y = sp.block_diag([[[2, -1], [-1, 2]], [[1, -1], [-1, 1]], [[4]]])
    Z = matrices.effective_impedance(Y)
    assert [Z.loc[0, 1], Z.loc[2, 3], Z.loc[0, 4], Z.loc[0, 2]] == pytest.approx([2 / 3, 1, 2 / 3 + 1 / 4, np.inf])


@pytest.mark.parametrize("kind", [float, Fraction])
def test_a_zero_pivot_stops_one_step_but_not_the_block(kind):
    Y = [[kind(value) for value in row] for row in [[1, 1, 0], [1, 0, 1], [0, 1, 0]]]
    assert matrices.kron(Y, [0]).iloc[0, 0] == pytest.approx(1)
    with pytest.raises(ppr.InputError, match=r"Y \[1\]: .* singular"):
        matrices.eliminate(Y, [1, 2])


@pytest.mark.parametrize(
    ("Y", "keep", "message"),
    [
        (np.eye(2), [5], "no such row"),
        (np.eye(2), pd.Series([True]), "mask without these"),
        (np.eye(2), [True], "mask of length 1"),
        ([[1, 2]], [0], "square"),
        ([[np.nan]], [0], "NaN"),
        (pd.DataFrame(np.eye(2), [1, 2], [1, 3]), [1], "same labels"),
    ],
)
def test_faulty_matrices_are_refused(Y, keep, message):
    with pytest.raises(ppr.InputError, match=message):
        matrices.kron(Y, keep)


def test_kron_reduce_warns_of_labels_that_are_no_positions():
    Y = laplacian({(1, 2): 2, (2, 3): 2}).astype(float)
    with pytest.warns(RuntimeWarning, match="matrices.kron takes labels"):
        assert ppr.kron_reduce(Y, [0, 2]).tolist() == [[1, -1], [-1, 1]]


def test_fused_buses_and_inner_nodes_are_explained_and_give_the_power_flow():
    net = solved(bundled("example_multivoltage"))
    with pytest.warns(UserWarning, match="Closed switches fuse"):
        Y = matrices.admittance(net)
    inner = [label for label in Y.index if isinstance(label, str)]
    assert {"star of trafo3w 0", "source of xward 0"} <= set(inner) and any("open end of line" in one for one in inner)
    assert len(Y) - len(inner) + len(Y.attrs["fused"]) == len(net.bus)

    net.xward["in_service"] = net.shunt["in_service"] = False
    results = solved(net).res_bus
    buses = Y.index.drop(inner)
    voltage = (results.vm_pu * np.exp(1j * np.deg2rad(results.va_degree)))[buses]
    power = voltage * np.conj(matrices.kron(net, buses) @ voltage) * net.sn_mva
    drawn = results.p_mw.groupby(lambda bus: Y.attrs["fused"].get(bus, bus)).sum()
    np.testing.assert_allclose(power.to_numpy().real, -drawn[buses], atol=1e-6)


def test_a_net_needs_no_slack_and_dc_gives_the_susceptances():
    net = graph_net([(0, 1), (1, 2)])
    net.ext_grid = net.ext_grid.iloc[:0]
    susceptance = (20**2 / net.sn_mva / net.line.x_ohm_per_km / net.line.length_km).to_numpy()
    np.testing.assert_allclose(
        matrices.admittance(net, "dc").loc[1], [-susceptance[0], sum(susceptance), -susceptance[1]]
    )


def test_the_net_is_not_changed_where_a_part_lacks_a_slack():
    net = bundled("case9")
    net.line.loc[[0, 5], "in_service"] = False
    before = pp.to_json(net)
    assert len(matrices.admittance(net)) == 9 and pp.to_json(net) == before


def test_a_controlled_admittance_is_refused(nine_buses):
    pp.create_tcsc(nine_buses, 4, 6, 1.0, -10.0, 20.0, 140.0)
    for call in (matrices.admittance, lambda net: matrices.between_machines(net, REACTANCES)):
        with pytest.raises(ppr.InputError, match=r"tcsc \[0\]"):
            call(nine_buses)


def test_masks_and_repeated_buses_name_the_right_rows():
    net = bundled("example_simple")
    assert matrices.kron(net, net.bus.index).index.tolist() == [0, 1, 3, 5, 6]
    assert matrices.kron(net, {bus: bus in (0, 6) for bus in net.bus.index}).index.tolist() == [0, 6]
    with pytest.raises(ppr.InputError, match="mask without labels"):
        matrices.kron(net, net.bus.index < 3)
    with pytest.warns(RuntimeWarning, match="no electrical distances"):
        matrices.effective_impedance(net)


def test_a_large_net_gives_a_sparse_table_that_reduces_alike(monkeypatch):
    net, keep = bundled("case30"), list(range(0, 30, 2))
    dense = matrices.kron(net, keep)
    monkeypatch.setattr("pp_reduce.matrices.labelled.DENSE_UP_TO", 10)
    Y = matrices.admittance(net)
    assert Y.sparse.density < 0.2 and Y.loc[0, 29] == 0
    np.testing.assert_allclose(matrices.kron(Y, keep).sparse.to_dense(), dense, atol=1e-12)


@pytest.fixture
def nine_buses():
    net = bundled("case9")
    net.ext_grid["vm_pu"], net.gen["vm_pu"] = 1.04, 1.025
    return net


def test_the_nine_bus_system_before_and_during_a_fault(nine_buses):
    before = matrices.between_machines(nine_buses, REACTANCES)
    np.testing.assert_allclose(before.loc[0], [0.846 - 2.988j, 0.287 + 1.513j, 0.210 + 1.226j], atol=1e-3)
    during = matrices.between_machines(nine_buses, REACTANCES, faulted_bus=7)
    np.testing.assert_allclose(during.loc[1], [0, 1 / (1j * (0.1198 + 0.0625)), 0], atol=1e-9)


@pytest.mark.parametrize("slack_reactance", [0.0608, 0])
def test_the_machines_give_their_power_through_the_matrix(nine_buses, slack_reactance):
    pp.create_load(nine_buses, 1, 20, 5)
    pp.create_sgen(nine_buses, 4, 15, 3)
    net, reactance = solved(nine_buses), pd.Series(REACTANCES | {0: slack_reactance})
    power = pd.concat([net.res_ext_grid, net.res_gen])[["p_mw", "q_mvar"]].to_numpy() @ [1, 1j] / net.sn_mva
    terminal = (net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree)))[:3].to_numpy()
    current = np.conj(power / terminal)
    inner = terminal + 1j * reactance.to_numpy() * current
    np.testing.assert_allclose(matrices.between_machines(net, reactance) @ inner, current, atol=1e-7)


@pytest.mark.parametrize(
    ("reactances", "message"),
    [
        ({0: 0.1, 1: 0.1}, r"\[2\]: its generator has no"),
        (REACTANCES | {3: 0.1}, "no generator"),
        ({0: -1}, "at least"),
        (pd.Series([0.1] * 4, [0, 1, 2, 2]), "several reactances"),
    ],
)
def test_machines_and_reactances_must_match(nine_buses, reactances, message):
    with pytest.raises(ppr.InputError, match=message):
        matrices.between_machines(nine_buses, reactances)


def test_a_machine_that_pandapower_scales_with_its_load_warns_of_its_true_power(nine_buses):
    nine_buses.gen = nine_buses.gen.drop(1)
    pp.create_sgen(nine_buses, 2, 85, 10)
    pp.create_load(nine_buses, 2, 30, 10, const_z_p_percent=100, const_z_q_percent=100)
    power = (85 + 10j) * solved(nine_buses).res_bus.vm_pu[2] ** 2
    with pytest.warns(RuntimeWarning, match=rf"sgen \[0\]: .* give \[\({power.real:.4f}"):
        matrices.between_machines(nine_buses, REACTANCES)


def test_a_link_at_a_machine_is_not_taken_for_a_part_of_it(nine_buses):
    link = pp.create_dcline(nine_buses, 1, 4, 100, 0, 0, 1.025, 1.0)
    with pytest.raises(ppr.InputError, match=r"dcline \[0\]: it ends at a machine's bus"):
        matrices.between_machines(nine_buses, REACTANCES)
    nine_buses.dcline.loc[link, "in_service"] = False
    assert matrices.between_machines(nine_buses, REACTANCES).loc[0, 0] == pytest.approx(0.846 - 2.988j, abs=1e-3)


def test_an_off_nominal_ratio_gives_no_distances():
    series, ratio = 1 / 0.1j, 1.01
    with pytest.warns(RuntimeWarning, match="off its nominal ratio"):
        matrices.effective_impedance([[series / ratio**2, -series / ratio], [-series / ratio, series + 1e-5j]])


def test_renamed_rows_forget_the_fused_buses():
    Y = laplacian({(0, 1): 1, (1, 2): 1, (2, 5): 1})
    Y.attrs["fused"] = {3: 2, 4: 2}
    assert matrices.kron(Y, [0, 3]).loc[0, 0] == Fraction(1, 2)
    with pytest.raises(ppr.InputError, match="no such row"):
        matrices.kron(Y.rename(index=lambda bus: bus + 1, columns=lambda bus: bus + 1), [1, 4])


def test_zeros_and_ones_are_no_list_of_buses_or_lines(nine_buses):
    mask = [1, 1, 1, 0, 0, 0, 1, 1, 1]
    with pytest.raises(ppr.InputError, match="For a mask, give True and False"):
        matrices.kron(nine_buses, mask)
    with pytest.warns(RuntimeWarning, match="read as indices"):
        matrices.ptdf(nine_buses, {"line": mask})


@pytest.mark.parametrize("charging", [0.0024j, 0.0048j], ids=["wrong sign", "too small"])
def test_a_ratio_that_lowers_an_impedance_warns_too(charging):
    series, ratio = 1 / 0.1j, 0.978
    with pytest.warns(RuntimeWarning, match="off its nominal ratio"):
        matrices.effective_impedance([[series / ratio**2, -series / ratio], [-series / ratio, series + charging]])


def test_a_dense_matrix_gives_dense_results_at_any_size(monkeypatch):
    Y = matrices.admittance(bundled("case30"))
    monkeypatch.setattr("pp_reduce.matrices.labelled.DENSE_UP_TO", 10)
    for table in (matrices.eliminate(Y, [3, 4])[1].matrix, matrices.transfer(Y.to_numpy(), [0])):
        assert (table.dtypes == np.complex128).all()


def test_a_part_of_a_label_is_no_row():
    rows = pd.MultiIndex.from_product([[1, 2], ["a", "b"]])
    with pytest.raises(ppr.InputError, match="no such row"):
        matrices.kron(pd.DataFrame(5 * np.eye(4) - 1, rows, rows), keep=[1])


@pytest.mark.parametrize(("name", "decimals"), [("case33bw", 3), ("case30", 3), ("case39", 6)])
@pytest.mark.filterwarnings("ignore:The row sums")
def test_a_rounded_laplacian_keeps_its_impedances(name, decimals):
    B = matrices.admittance(bundled(name), "dc")
    assert np.allclose(matrices.effective_impedance(B.round(decimals)), matrices.effective_impedance(B), rtol=0.02)


def test_row_sums_that_cancel_are_named():
    with pytest.warns(RuntimeWarning, match="taken as zero"):
        assert matrices.effective_impedance([[2.001, -2], [-2, 1.999]]).loc[0, 1] == pytest.approx(0.5)


def dc_flows(net):
    results = solved(net, "dc")
    sides = {"trafo3w": "hv", "trafo3w_mv": "mv", "trafo3w_lv": "lv"}
    windings = {name: results.res_trafo3w[f"p_{side}_mw"] for name, side in sides.items()}
    return pd.concat({"line": results.res_line.p_from_mw, **windings})


@pytest.mark.parametrize("at_once", [2, 100])
def test_outage_factors_give_the_flows_without_one_circuit_or_a_whole_three_winding_transformer(at_once, monkeypatch):
    monkeypatch.setattr(factors, "_AT_ONCE", at_once)
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (4, 5), (3, 6)], loads=[1, 2, 3, 4, 5, 6])
    net.line["parallel"], net.line["length_km"] = [1, 3, 1, 2, 1, 1, 1], [1.0, 2, 3, 4, 5, 6, 7]
    add_trafo3w(net, 1, 4, 5), add_trafo3w(net, 2, 5, 4)
    lodf, before = ppr.matrices.lodf(net), dc_flows(net)
    for table, index in [*(("line", row) for row in range(6)), ("trafo3w", 0), ("trafo3w", 1)]:
        after = copy.deepcopy(net)
        if table == "line" and net.line.parallel[index] > 1:
            after.line.loc[index, "parallel"] -= 1
        else:
            after[table].loc[index, "in_service"] = False
        own = [name for name in lodf if name[0].startswith(table) and name[1] == index]
        found = before[lodf.index] + lodf[own].to_numpy() @ before[own].to_numpy()
        np.testing.assert_allclose(found, dc_flows(after)[lodf.index].fillna(0), atol=1e-9)
    assert lodf["line", 6].isna().all()


def test_generators_whose_set_points_clash_have_no_effect_on_the_admittance_matrix():
    net = graph_net([(0, 1)])
    expected = ppr.matrices.admittance(net)
    pp.create_gens(net, [1, 1], 0.1, vm_pu=[1.0, 1.02])
    pd.testing.assert_frame_equal(ppr.matrices.admittance(net), expected)
