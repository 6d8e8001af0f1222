"""The bookkeeping of the error-bounded methods, against the same quantities computed afresh."""

from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest
import unbalanced_nets
from bounded_nets import Linear, tree, varied
from dss_support import feeder_of, magnitudes
from judge import solved
from nets import add_line, add_trafo, feeder, graph_net

import pp_reduce as ppr
from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.core.clustering import direct, milp, supernodes
from pp_reduce.core.clustering.milp import best_merges
from pp_reduce.core.clustering.sites import Sites, Windows
from pp_reduce.core.clustering.supernodes import Supernodes, spread
from pp_reduce.core.clustering.tree import fewest_clusters
from pp_reduce.core.clustering.zero_injection import zero_injection_merges
from pp_reduce.core.selection import Form, Selection
from pp_reduce.reductions.guarantee import Scenarios
from pp_reduce.studies.study import Study


def total_error(state):
    """The objective of Opti-KRON without its reward, or infinity beyond the bound."""
    slots = state.bounded
    return spread(state.voltage[slots], state.low[slots], state.high[slots]).sum() if state.is_within_bound else np.inf


@pytest.mark.parametrize(("seed", "loops", "bound"), [(0, 0, 0.003), (1, 2, 0.001), (2, 1, 0.0005)])
def test_after_each_merge_the_ranking_holds_the_cost_of_every_other(seed, loops, bound, monkeypatch):
    monkeypatch.setattr(direct, "_VALUES_AT_ONCE", 40)
    net = tree(seed, 14, loops=loops)
    problem = Linear(net, [varied(net, seed)], bound)
    state = problem.after([])
    ranking = direct.Ranking(state, bound)
    while True:
        found = np.where(ranking.far_breaks > 0, np.inf, ranking.far_cost + ranking.own_cost)
        expected, pairs = np.full(found.shape, np.inf), set(zip(*state.neighbours(), strict=True))
        for first, second in pairs:
            pair = ranking.pair_with[first][second]
            for direction, merge in enumerate((ranking.ends[pair], ranking.ends[pair, ::-1])):
                if problem.sites.free[merge[0]]:
                    expected[pair, direction] = total_error(problem.after([*state.merges, tuple(merge)]))
        before = total_error(state)
        np.testing.assert_allclose(found, expected - before, atol=1e-3 * bound)
        if not ranking.merge_best(np.inf):
            break
        assert total_error(state) == pytest.approx(expected.min(), abs=1e-3 * bound)
    assert np.isinf(expected).all() and len(state.merges) >= 3


def test_the_table_of_terms_keeps_each_pairs_rows_as_it_grows():
    terms, rng, expected = direct._Terms(5, 1, spare_slot=99), np.random.default_rng(0), {}
    for _ in range(30):
        pairs, counts = rng.choice(5, 2, replace=False), rng.integers(0, 200, 2)
        slot = rng.integers(0, 99, counts.sum())
        for pair, own in zip(pairs, np.split(slot, counts[:1]), strict=True):
            terms.drop(pair)
            expected[pair] = own.tolist()
        rows = terms.add(pairs, np.repeat([0, 1], counts), slot, slot[:, None] + 0j)
        assert not terms.cost[rows].any() and not terms.breaks[rows].any()
        for pair, own in expected.items():
            rows = terms.rows([pair])
            assert terms.slot[rows].tolist() == terms.response[rows, 0].tolist() == own
            assert (terms.pair[rows] == pair).all()
        assert (terms.slot[: terms.used] != 99).sum() == sum(map(len, expected.values()))


def test_the_response_is_the_inverse_admittance_with_the_generators_held():
    net = tree(3, 7, loops=1)
    pp.create_gen(net, 4, 0.1, 0.995)
    free, response = [1, 2, 3, 5, 6], Linear(net, [], 0.01).injections.response
    expected = np.zeros((7, 7), dtype=complex)
    expected[np.ix_(free, free)] = np.linalg.inv(solved(net)._ppc["internal"]["Ybus"].toarray()[np.ix_(free, free)])
    np.testing.assert_allclose(response.to_currents(np.eye(7)), expected, atol=1e-10)
    moves = response.to_moves(np.array([6, 1]), np.array([2, 0]))
    np.testing.assert_allclose(moves, [expected[2] - expected[6], -expected[1]], atol=1e-10)


@pytest.mark.parametrize(
    ("edges", "millivolts", "bound", "owners"),
    [
        ([(0, 1), (1, 2), (2, 3), (3, 4)], [0, 10, 11, 12, 13.5], 3, [0, 2, 2, 2, 2]),
        ([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], [0, 10, 10.2, 12, 12.1, 12.2], 5, [0, 3, 3, 3, 3, 3]),
        ([(0, 1), (1, 2), (2, 3), (3, 4)], [0, 2.5, 3.5, 4, 9], 3, [0, 2, 2, 2, 4]),
        ([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)], [0, 1, 9, 2, 1], 3, [0, 0, 2, 0, 0]),
        ([(0, 1), (1, 2), (2, 3), (3, 0)], [0, 1, 2, 9], 3, [0, 0, 0, 3]),
    ],
)
def test_of_the_smallest_partitions_the_one_with_the_least_errors_is_taken(edges, millivolts, bound, owners):
    sites, size = Linear(graph_net(edges), [], 1.0).sites, 1 - np.array(millivolts)[:, None] / 1e3
    windows = Windows.around(sites, size, size, np.full(size.shape, bound / 1e3))
    found = fewest_clusters(sites, windows, False, lambda _: None)
    assert len(set(found)) == len(set(owners))
    assert np.abs(size - size[found]).sum() == pytest.approx(np.abs(size - size[owners]).sum())


def watched_state(seed, bound):
    """Every third site has to keep its own voltage, also after it has merged away."""
    net = tree(seed, 8, loops=seed % 2)
    problem = Linear(net, [varied(net, seed)], bound)
    return lambda merges: Supernodes(problem.injections, problem.windows, np.arange(8) % 3 == 1, merges)


def possible_merges(state):
    first, second = state.neighbours()
    return [pair for pair in zip([*first, *second], [*second, *first], strict=True) if state.sites.free[pair[0]]]


@pytest.mark.parametrize(("seed", "bound"), [(0, 0.002), (1, 0.001), (2, 0.004)])
def test_a_merge_is_made_only_if_it_costs_less_than_alpha(seed, bound):
    after = watched_state(seed, bound)
    state = after([])
    ranking = direct.Ranking(state, bound)
    while True:
        merges = possible_merges(state)
        costs = [total_error(after([*state.merges, merge])) - total_error(state) for merge in merges]
        found = [ranking._true_cost(*merge, state.shift(*merge)) for merge in merges]
        np.testing.assert_allclose(found, costs, atol=1e-12)
        if np.isinf(least := min(costs, default=np.inf)):
            break
        assert not ranking.merge_best(least - 1e-3 * bound) and ranking.merge_best(least + 1e-3 * bound)
        fresh = after(state.merges)
        for name in ("voltage", "current", "low", "high", "floor", "ceiling"):
            np.testing.assert_allclose(getattr(state, name), getattr(fresh, name), atol=1e-12)
    assert len(state.merges) >= 2


@pytest.mark.parametrize(("seed", "bound", "alpha"), [(0, 0.002, 1.0), (1, 0.001, 0.002), (2, 0.003, 0.003)])
def test_each_step_of_the_milp_takes_the_best_two_merges(seed, bound, alpha):
    assert_best_pairs(watched_state(seed, bound), bound, alpha)


@pytest.mark.parametrize(("scenarios", "degrees", "alpha"), [(0, 60, 1.0), (2, -100, 0.03), (0, 170, 0.01)])
def test_the_same_for_any_number_of_scenarios_and_any_angle_of_the_slack(scenarios, degrees, alpha):
    net = tree(4, 8)
    net.ext_grid["va_degree"] = degrees
    problem = Linear(net, [varied(net, seed) for seed in range(scenarios)], 0.008)
    assert_best_pairs(problem.after, 0.008, alpha)


def test_the_same_in_three_phases():
    problem = Linear(unbalanced_nets.feeder(1, size=4, connections=("wye",)), [], 0.004, Study.THREE_PHASE)
    assert_best_pairs(problem.after, 0.004, 1.0)


def assert_best_pairs(after, bound, alpha):
    done = []
    while True:
        state = after(done)
        merges = possible_merges(state)
        pairs = [(one, two) for one, two in combinations(merges, 2) if one[0] not in two and two[0] not in one]
        best = min(total_error(after([*done, *step])) - alpha * len(step) for step in [(), *zip(merges), *pairs])
        chosen, in_time = best_merges(state, alpha, bound, 2, np.inf, gap=0)
        assert in_time and total_error(after([*done, *chosen])) - alpha * len(chosen) == pytest.approx(best, abs=1e-7)
        if not chosen:
            break
        done += chosen
    assert len(done) >= 2


def test_a_window_holds_what_suits_all_members_and_always_the_site_itself():
    sites = Linear(graph_net([(0, 1), (1, 2), (2, 3)]), [], 1.0).sites
    true = np.array([[1.0, 1.0], [0.99, 0.98], [0.98, 0.99], [0.97, 0.9]])
    windows = Windows.around(sites, true + np.array([[0], [0], [0], [0.05]]), true, np.full((4, 2), 0.015))
    np.testing.assert_allclose([windows.floor[3], windows.ceiling[3]], [[0.955, 0.885], [1.02, 0.95]])
    np.testing.assert_allclose(windows.distances(sites, 1, slice(None)), [np.inf, 0, 0.01, np.inf])


@pytest.mark.parametrize(("radial", "owners"), [(False, [0, 3, 2, 3, 3]), (True, [0, 1, 2, 1, 1])])
def test_a_fork_is_its_own_representative_where_it_would_stay_as_a_junction(radial, owners):
    sites = Linear(graph_net([(0, 1), (1, 2), (1, 3), (3, 4)]), [], 1.0).sites
    size = 1 - np.array([[0], [10], [20], [11], [11.5]]) / 1e3
    found = fewest_clusters(sites, Windows.around(sites, size, size, np.full(size.shape, 3e-3)), radial, lambda _: None)
    assert found.tolist() == owners


def test_a_power_gives_its_current_at_its_own_voltage():
    grid = SimpleNamespace(injection=np.array([2 + 0j, 0]), voltage=np.array([0.5j, 0]))
    assert supernodes._injected_current(grid).tolist() == [4j, 0]


def test_a_bus_that_is_gone_or_has_no_supply_is_no_site():
    net = graph_net([(0, 1), (1, 2), (2, 3)], loads=[3])
    pp.create_bus(net, 20.0)
    selection = Linear(net, [], 0.01).sites.selection
    sites = Sites(replace(selection, removed=np.arange(5) == 3), np.arange(5) > 0)
    assert sites.leader.tolist() == [0, 1, 2]


def test_the_current_of_a_bus_that_an_earlier_step_eliminated_arrives_at_its_neighbours():
    net = graph_net([(0, 1), (1, 2), (2, 3)], loads=[1, 2, 3])
    net.line["length_km"] = [1.0, 1.0, 3.0]
    model = read_model(net, Study.AC, Settings())
    scenarios, start = Scenarios(model, (), progress=False), Selection.start(model.grid, np.zeros(4, dtype=bool), {})

    def currents(selection):
        sites = Sites(selection, np.ones(4, dtype=bool))
        current = supernodes.Injections(sites, scenarios.solved_grids(selection), scenarios.true).current[:, 0]
        return dict(zip(sites.node.tolist(), current, strict=True))

    before, after = currents(start), currents(start.without(np.arange(4) == 2, Form.AGGREGATE))
    np.testing.assert_allclose([after[1], after[3]], [before[1] + 0.75 * before[2], before[3] + 0.25 * before[2]])


@pytest.mark.parametrize(("status", "in_time"), [(0, True), (1, False), (2, None)])
def test_a_step_of_the_milp_that_runs_out_of_time_says_so_and_one_that_fails_raises(status, in_time, monkeypatch):
    def solve(*_, options, **__):
        assert options["mip_rel_gap"] == 1e-3 and options["time_limit"] == 100
        return SimpleNamespace(status=status, x=None, message="Infeasible.")

    monkeypatch.setattr(milp, "milp", solve)
    monkeypatch.setattr(milp, "time", SimpleNamespace(monotonic=lambda: 900.0))
    state = watched_state(0, 0.002)([])
    if in_time is None:
        with pytest.raises(ppr.ReductionError, match="HiGHS failed"):
            best_merges(state, 1.0, 0.002, 2, 1000.0)
    else:
        assert best_merges(state, 1.0, 0.002, 2, 1000.0) == ([], in_time)


def test_a_step_of_the_milp_without_any_possible_merge_is_in_time():
    state = Linear(graph_net([(0, 1)]), [], 0.01).after([(1, 0)])
    assert best_merges(state, 1.0, 0.01, 2, np.inf) == ([], True)


def test_buses_that_a_closed_switch_joins_are_one_site():
    net = graph_net([(0, 1), (2, 3)], loads=[3])
    pp.create_switch(net, 1, 2, "b")
    sites = Linear(net, [], 0.01).sites
    assert (sites.of_bus.tolist(), sites.first.tolist(), sites.second.tolist()) == ([0, 1, 1, 2], [0, 1], [1, 2])


def test_a_single_phase_site_has_empty_slots_and_stands_for_no_three_phase_site(tmp_path):
    problem = Linear(feeder_of(tmp_path), [], 0.1, Study.THREE_PHASE)
    sites, windows = problem.sites, problem.windows
    trunk, lateral = (sites.of_bus[sites.selection.grid.position[bus]] for bus in "be")
    assert sites.has_phase[lateral].tolist() == [False, True, False]
    assert sites.fits(lateral, trunk) and not sites.fits(trunk, lateral)
    true = magnitudes(tmp_path / "Master.dss")
    assert windows.present[sites.slots(lateral), 0] == pytest.approx([0, true["e.2"], 0], abs=1e-6)
    assert windows.floor[sites.slots(trunk), 0] == pytest.approx([true[f"b.{node}"] - 0.1 for node in "123"])
    narrow = replace(windows, floor=windows.present - [[0.1 * (slot % 3 == 1)] for slot in range(18)])
    assert narrow.distances(sites, trunk, np.array([lateral])) == np.inf
    assert narrow.distances(sites, lateral, np.array([trunk])) == pytest.approx(true["b.2"] - true["e.2"], abs=1e-6)
    state = problem.after([(lateral, trunk)])
    assert state.bounded.tolist() == [slot for slot in range(18) if slot // 3 != lateral]
    ranking = direct.Ranking(problem.after([]), 0.1)
    pair = ranking.pair_with[trunk][lateral]
    assert ranking.ends[pair][ranking.allowed[pair]].tolist() == [lateral]


def test_the_linear_network_foresees_the_voltages_after_a_load_crosses_a_shifting_transformer():
    net = graph_net([(0, 1)])
    low, end = pp.create_buses(net, 2, 10.0)
    net.sn_mva, net.line["length_km"] = 1e3, 5.0
    add_trafo(net, 1, low, 150, tap=3), add_line(net, low, end), pp.create_load(net, end, 0.3, 0.2)
    problem, before = Linear(net, [], 0.1), solved(net).res_bus.vm_pu
    for merges in ([(end, low)], [(end, low), (low, 1)]):
        net.load["bus"] = merges[-1][1]
        change = np.abs(problem.after(merges).voltage[:, 0]) - before
        np.testing.assert_allclose(change, solved(net).res_bus.vm_pu - before, atol=2e-5)


@pytest.mark.parametrize(("loads", "gone"), [([3, 4], {1}), ([3], {1, 2, 4})])
def test_sites_without_injection_go_first_but_for_the_forks_between_those_that_stay(loads, gone):
    problem = Linear(graph_net([(0, 1), (1, 2), (2, 3), (2, 4)], loads), [], 0.01)
    merges = zero_injection_merges(problem.sites, problem.windows, problem.injections.current)
    assert {site for site, _ in merges} == gone


def test_a_long_feeder_falls_into_its_groups_of_nearly_equal_voltage_and_each_site_counts_as_progress():
    problem, steps = Linear(feeder(22), [], 1.0), []
    size = 1 - np.r_[0, np.add.outer(np.arange(1, 8) * 10, [-1, 0, 1]).ravel()][:, None] / 1e3
    windows = Windows.around(problem.sites, size, size, np.full(size.shape, 3e-3))
    owners = fewest_clusters(problem.sites, windows, False, steps.append)
    assert owners.tolist() == [0, *np.repeat(np.arange(2, 22, 3), 3)] and sum(steps) == 22
    state, steps = problem.after([]), []
    direct.merge_directly(state, 1.0, 1.0, steps.append)
    assert sum(steps) == len(state.merges) == 21
