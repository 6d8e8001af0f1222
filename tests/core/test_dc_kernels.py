"""Outages, zones and dispatch clusters, against dense DC power flows."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from kernels import TRIANGLE, all_outages, branches, dense_flows, opf, random_mesh
from nets import seeds
from scipy.optimize import minimize

from pp_reduce.core import outages, zones
from pp_reduce.core.dc_network import Cuts, DcNetwork
from pp_reduce.core.grid import Terminals
from pp_reduce.core.opf import dispatch_clusters
from pp_reduce.core.opf.solving import Solver


@given(seeds)
@settings(max_examples=10)
def test_no_pair_that_reaches_its_level_hides_behind_a_bound(seed):
    rng = np.random.default_rng(seed)
    lines, injection = random_mesh(rng, 12, 8), rng.normal(size=12)
    count, flow = len(lines), dense_flows(lines, injection)
    share = rng.choice([1, 1, 0.5], count)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outages, "_AT_ONCE", 7)
        patch.setattr(outages, "_WEAK", rng.choice([0.02, 0.5]))
        found = all_outages(lines, rng.uniform(0.3, 3, count), share)
        left = 1 - np.diag(share)
        after = np.transpose([dense_flows(replace(lines, y_11=lines.y_11 * row), injection) for row in left])
        level = (np.abs(after) / np.where(left > 0, left, 1)).max(axis=1) * rng.choice([0.99, 1.01], count)
        pairs, flows = found.reaching(flow, level)
        expected = np.argwhere((np.abs(after) >= level[:, None] * left) & (left > 0))
        assert np.c_[pairs.branch, pairs.outage].tolist() == expected.tolist()
        np.testing.assert_allclose(flows * found.remaining(pairs), after[tuple(expected.T)], atol=1e-9)
        np.testing.assert_allclose(found.weights(pairs) @ flow, after[tuple(expected.T)], atol=1e-9)

        every = outages.Pairs(*np.nonzero((left > 0) & ~np.eye(count, dtype=bool)))
        weights, swing = found.weights(every), rng.uniform(0, 1, count) ** 4
        most, level = np.abs(weights @ flow) + np.abs(weights) @ swing, np.zeros(count)
        np.maximum.at(level, every.branch, 0.99 * most)
        doubtful = found.reaching(flow, level, swing)[0]
        assert every.among(doubtful).tolist() == (most >= level[every.branch]).tolist()


def test_an_outage_splits_a_net_only_if_nothing_else_joins_its_ends():
    network = DcNetwork(branches([*TRIANGLE, (2, 3), (3, 4), (4, 3), (5, 4)]), 6)
    outage, branch = np.array([0, 1, 2, 3, 4, 5, 5, 6, 6]), np.array([0, 3, 3, 4, 6, 0, 1, 0, 4])
    cuts = Cuts(outage, branch, np.array([1, 1, 0.5, 1, 1, 1, 1, 1, 1]))
    assert network.splits(cuts).tolist() == [False, True, False, False, True, True, False]


def two_by_two():
    """Zone 0 holds nodes 0 and 1, and two ties join it to zone 1. The second runs the other way."""
    lines = branches([(0, 1), (0, 2), (3, 1), (2, 3), (4, 5)], np.array([1e9, 30, 10, 1e9, 5]))
    return zones.Borders(DcNetwork(lines, 6), np.array([0, 0, 1, 1, 2, 3]))


def test_a_transfer_goes_in_equal_parts_to_the_zones_of_its_island():
    transfers = two_by_two().transfers(np.array([1.0, 3, 2, 2, 5, 5]))
    np.testing.assert_allclose(transfers[:, [0, 2]], [[0.375, 0], [-0.125, 0], [0, 0.5]], atol=1e-6)


def test_the_shares_of_ties_follow_the_scenarios_or_else_the_transfers():
    borders = two_by_two()
    flows = np.array([[1.0, 2], [-1, -6], [0, 0]])
    shares = borders.shares(flows, borders.transfers(np.ones(6)))
    np.testing.assert_allclose(shares, [18 / 68, 50 / 68, 1])
    np.testing.assert_allclose(borders.shares(0 * flows, borders.transfers(np.ones(6))), [0.75, 0.25, 1], atol=1e-6)
    halves = np.array([0.5, 0.5, 1])
    assert borders.capacities(flows, halves, np.array([9.0, 7, 3])).tolist() == [14, 3]
    assert borders.capacities(flows, halves, np.array([2.0, 7, 3])).tolist() == [8, 3]  # a scenario sent that much
    assert borders.capacities(flows, halves, np.array([2.0, 3, 3])).tolist() == [4, 3]  # but with an overload


def projected(across, susceptance, samples):
    weighted = susceptance[:, None] * across
    return weighted @ np.linalg.solve(across.T @ weighted, across.T @ samples)


@given(seeds)
@settings(max_examples=6)
def test_no_other_susceptances_fit_the_flows_better(seed):
    rng = np.random.default_rng(seed)
    lines = random_mesh(rng, 4, 2)
    across, true = (np.eye(4)[lines.first] - np.eye(4)[lines.second])[:, 1:], rng.uniform(1, 5, 6)
    samples = projected(across, true, rng.normal(size=(6, 9))) + rng.normal(0, 0.05, (6, 9))

    def error(logarithm):
        return ((projected(across, np.exp(logarithm), samples) - samples) ** 2).sum()

    fitted = np.log(zones._fitted(across, samples, np.full(6, 3.0)))
    assert error(fitted) == pytest.approx(minimize(error, np.log(true)).fun, rel=1e-4)


@pytest.mark.parametrize("held", [[0, np.nan, np.nan], [0.1, np.nan, -0.2]])
@pytest.mark.parametrize("circulating", [0.3, 300.0])
def test_the_shifts_carry_the_mean_flows_and_stay_below_sixty_degrees(held, circulating):
    lines, held = branches(TRIANGLE, np.array([10.0, 20, 40])), np.array(held)
    borders = zones.Borders(DcNetwork(lines, 3), np.arange(3))
    flows = np.transpose([dense_flows(lines, np.array([0, power, -power / 2])) for power in (-1.0, 0.5, 2)])
    flows += circulating * np.array([[1], [1], [-1]])
    fit = borders.fit(flows, borders.transfers(np.ones(3)), held)
    mean = flows.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(borders.fitted_flows(fit, mean, held), borders.total(mean))
    if np.isnan(held[2]):
        np.testing.assert_allclose(borders.fitted_flows(fit, flows, held), borders.total(flows), atol=1e-4)
        assert np.abs(fit.shift).max() == pytest.approx(min(circulating / 10, np.pi / 3), rel=1e-3)


@given(seeds)
@settings(max_examples=10)
def test_no_exchange_of_one_medoid_brings_the_nodes_nearer(seed):
    rng = np.random.default_rng(seed)
    place, weight = np.c_[rng.normal(size=(9, 2)), np.zeros(9)], rng.uniform(0.1, 1, 9) ** 2
    weight[3] = 0

    def cost(nodes):
        return weight @ np.linalg.norm(place[:, None] - place[[0, *nodes]], axis=2).min(axis=1)

    chosen = dispatch_clusters._medoids(place, weight, np.array([0]), 2).tolist()
    movers = np.flatnonzero(weight).tolist()
    assert cost(chosen) == min(cost(pair) for pair in combinations(movers, 2) if set(pair) & set(chosen))
    assert dispatch_clusters._medoids(place, weight, np.array([0]), 9).tolist() == movers[1:]


def clustering(lines, demands, nodes, prices, highest):
    scenarios = []
    for demand in demands:
        problem, step = opf(lines, demand, nodes, prices, highest=highest)
        scenarios.append(dispatch_clusters.Scenario(problem, step, Solver(problem).solve(step)))
    terminals = Terminals(np.tile(lines.element, 2), np.r_[lines.first, lines.second], np.ones(2 * len(lines), bool))
    return dispatch_clusters.Clustering(scenarios, terminals, np.arange(len(demands[0]))), scenarios


def spokes(limits):
    """Node 0 draws 10 or 12, and buys at 50. Three spokes of two lines end in generators at 10, 20 and 30."""
    edges = [(0, 1), (1, 2), (0, 3), (3, 4), (0, 5), (5, 6)]
    demands = [10 * np.eye(7)[0], 12 * np.eye(7)[0]]
    return clustering(branches(edges, limit=np.array(limits)), demands, [0, 2, 4, 6], [50.0, 10, 20, 30], [20, 3, 3, 3])


@pytest.mark.parametrize(
    ("limits", "buses", "kept"),
    [
        ([2.9, 9, 1.0, 9, 9, 9], 2, [2]),  # the first has the higher rent, but the second holds back more
        ([9, 1.0, 9, 9, 9, 2.5], 3, [0, 1]),
        ([9, 1.0, 1.0, 9, 1.0, 9], 3, [2, 4]),  # two limits save more than the best one, which needs two buses
        ([2.0, 9, 2.0, 9, 2.0, 9], 3, [0, 2]),
    ],
)
def test_the_limits_that_stay_are_those_that_hold_back_most(limits, buses, kept):
    found = spokes(limits)[0].best(np.array([0]), buses)
    assert found.elements.tolist() == kept and len(found.survivors) == buses


def test_an_open_range_counts_as_three_typical_powers():
    problem, step = opf(branches([(0, 1)]), [0, 1], [0, 1], [1.0, 2], -1.0, [4, np.inf], typical_power=2.0)
    assert dispatch_clusters._range(dispatch_clusters.Scenario(problem, step, None)).tolist() == [5, 6]


@pytest.mark.parametrize(("distance", "added"), [(2e-8, [1]), (4e-8, [1, 2])])
def test_nodes_that_differ_by_round_off_get_one_bus(distance, added):
    place = np.array([[0, 1e4], [10, 1e4], [10 + distance, 1e4]])
    assert dispatch_clusters._medoids(place, np.array([0.0, 2, 1]), np.array([0]), 2).tolist() == added


def test_the_error_of_clusters_is_that_of_their_cost_and_the_price_of_their_overloads():
    study, _ = spokes([9, 1.0, 2.0, 9, 9, 9])
    clusters = study.best(np.array([0]), 2)
    assert clusters.target.tolist() == [0, 0, 0, 3, 3, 0, 0]
    assert study._error(clusters) == pytest.approx(2 * (2 * 40 + 2 * 40))


@given(seeds)
@settings(max_examples=5)
def test_the_offsets_make_the_kept_flows_exact_at_the_mean_dispatch(seed):
    rng = np.random.default_rng(seed)
    lines = random_mesh(rng, 9, 4)
    lines = replace(lines, limit=rng.uniform(0.3, 1, len(lines)))
    demands = rng.uniform(0, 1, (3, 9))
    study, scenarios = clustering(lines, demands, list(range(9)), rng.uniform(10, 50, 9), 3.0)
    clusters, power = study.best(np.array([0]), 5), np.mean([one.optimum.power for one in scenarios], axis=0)
    moved = np.bincount(clusters.target, power, 9) + clusters.offset
    assert set(clusters.target) == set(clusters.survivors) >= set(np.flatnonzero(clusters.offset))
    assert len(clusters.survivors) == 5 and abs(clusters.offset.sum()) < 1e-9
    np.testing.assert_allclose(*(dense_flows(lines, one)[clusters.elements] for one in (moved, power)), atol=1e-9)


def test_susceptances_that_the_flows_leave_open_keep_the_geometric_mean_of_their_ties():
    across, start = np.array([[-1.0, 0], [1, -1], [0, -1]]), np.array([1.0, 2, 32])
    fitted = zones._fitted(across, projected(across, np.array([1.0, 1, 8]), np.eye(3)), start)
    np.testing.assert_allclose(fitted, [2, 2, 16], rtol=2e-3)


def test_a_border_may_carry_what_a_scenario_sent_across_without_an_overload():
    borders = zones.Borders(DcNetwork(branches([(0, 1), (2, 0)]), 3), np.array([0, 1, 1]))
    shares, capacity = np.array([0.75, -0.25]), np.array([3.0, 4.0])
    for flows, most in (([1.5, -0.5], 4), ([2.0, -3.0], 5), ([-6.0, 6.0], 6)):
        assert borders.capacities(np.transpose([flows]), shares, capacity).tolist() == [most]


def test_two_cuts_of_one_outage_give_the_flows_without_both_and_none_beyond_their_mesh():
    rng = np.random.default_rng(0)
    edges = [*combinations(range(4), 2), (3, 4), (4, 5), (5, 3)]
    lines, injection = branches(edges, rng.uniform(1, 9, 9)), rng.normal(size=6)
    network, cuts = DcNetwork(lines, 6), Cuts(np.array([0, 0, 1, 1]), np.array([0, 4, 6, 7]), np.array([1, 0.5, 1, 1]))
    (factors, gain), flow = network.lodf(cuts), dense_flows(lines, injection)
    left = np.array([0, 1, 1, 1, 0.5, 1, 1, 1, 1])
    after = dense_flows(replace(lines, y_11=lines.y_11 * left), injection)
    np.testing.assert_allclose(left * (flow + factors[:, :2] @ flow[[0, 4]]), after, atol=1e-12)
    assert np.isnan(factors[:, 2:]).all()
    found = outages.Outages(network, cuts, np.ones(9))
    assert found.is_singular.tolist() == [False, True]
    assert not network.lodf_rows(np.array([6, 7, 8]), cuts[:2], gain[:2, :2]).any()
    pairs, flows = found.reaching(flow, 0.999 * np.abs(after) / np.where(left > 0, left, 1))
    assert pairs.branch.tolist() == list(range(1, 9)) and not pairs.outage.any()
    np.testing.assert_allclose(flows * left[1:], after[1:])


def test_the_fit_weighs_the_transfers_a_tenth_as_much_as_the_scenarios():
    borders = zones.Borders(DcNetwork(branches(TRIANGLE, 5.0), 3), np.arange(3))
    across, exports = np.array([[-1.0, 0], [0, -1], [1, -1]]), np.array([[1.0, -1, 0], [0, 2, -2], [3, 0, -3]])
    flows, transfers = (projected(across, np.array(sizes), exports) for sizes in ([1.0, 2, 4], [3.0, 1, 1]))

    def error(logarithm):
        misses = [(projected(across, np.exp(logarithm), one) - one) / np.linalg.norm(one) for one in (flows, transfers)]
        return (misses[0] ** 2).sum() + 0.1 * (misses[1] ** 2).sum()

    by_tie = np.argsort(np.argsort(borders.of_tie))
    fit = borders.fit(7 * flows[by_tie] + 0.01, transfers[by_tie] / 50, np.array([0, np.nan, np.nan]))
    best = minimize(error, np.zeros(3)).x
    np.testing.assert_allclose(fit.susceptance / fit.susceptance[0], np.exp(best - best[0]), rtol=2e-3)


def test_a_border_that_carries_nothing_keeps_a_hundredth_of_its_ties():
    across, start = np.array([[-1.0, 0], [1, -1], [0, -1]]), np.array([2.0, 3, 5])
    fitted = zones._fitted(across, 1e3 * np.array([[1.0, 0], [0, 0], [0, 1]]), start)
    np.testing.assert_allclose(fitted / start, [100, 0.01, 100])


def test_scenarios_that_differ_by_round_off_leave_the_fit_to_the_transfers():
    borders = zones.Borders(DcNetwork(branches(TRIANGLE, np.array([10.0, 20, 40])), 3), np.arange(3))
    flows = 0.1 + np.array([[0, 1e-13], [0, 1e-13], [0, -1e-13]])
    fit = borders.fit(flows, borders.transfers(np.ones(3)), np.array([0, np.nan, np.nan]))
    np.testing.assert_allclose(fit.susceptance, [10, 40, 20], rtol=1e-6)


def test_each_division_between_limits_and_generators_is_new_and_within_the_size(monkeypatch):
    lines = branches([(0, node) for node in range(1, 31)], limit=1.0)
    study, tried = clustering(lines, [np.r_[40, np.zeros(30)]], range(31), np.r_[99, 10:40], 50.0)[0], []
    clusters = study._clusters
    monkeypatch.setattr(study, "_clusters", lambda buses, most: tried.append(len(buses)) or clusters(buses, most))
    assert study.best(np.array([0]), 21).elements.tolist() == list(range(20))
    assert len(set(tried)) == 8 and min(tried) > 5 and max(tried) == 21


def test_a_generator_is_placed_by_the_limits_that_are_priced_or_nearly_full(monkeypatch):
    """Line 0 binds at a price of 40. Line 2 carries 3 of its 12, and line 4 carries 3 of its 4."""
    study, seen = spokes([1.0, 9, 12.0, 9, 4.0, 9])[0], []
    monkeypatch.setattr(dispatch_clusters, "_medoids", lambda *given: seen.extend(given) or np.empty(0, dtype=int))
    study._clusters(np.array([0, 1, 3, 5]), 4)
    weights = np.sqrt([40.4, 0.4, 0.4]) * [1, (0.25 / 0.7) ** 4, 1]
    np.testing.assert_allclose(seen[0][[2, 4, 6], :3], -np.diag(weights), atol=1e-12)
    np.testing.assert_allclose(seen[1], [1 + 0.6, 0, 0.6, 0, 0.6, 0, 0.6])


def test_clusters_without_an_optimum_count_as_twice_the_cost_and_every_limit_lost():
    study, scenarios = spokes([9, 1.0, 9, 9, 9, 9])
    hopeless = dispatch_clusters.Clusters(np.array([0]), np.empty(0, dtype=int), np.zeros(7, int), -99 * np.eye(7)[0])
    assert study._error(hopeless) == pytest.approx(sum(one.optimum.cost + 40 * 1.0 for one in scenarios))


def test_generators_stay_in_their_island_and_get_no_more_buses_than_tell_them_apart():
    lines = branches([(0, 1), (1, 2), (3, 4)], limit=np.array([1.0, np.inf, np.inf]))
    problem, step = opf(lines, [3, 0, 0, 0, 1], [0, 2, 4], [9.0, 1, 1], highest=5.0, references=np.array([0, 3]))
    terminals = Terminals(np.tile(lines.element, 2), np.r_[lines.first, lines.second], np.ones(6, bool))
    scenario = dispatch_clusters.Scenario(problem, step, Solver(problem).solve(step))
    clusters = dispatch_clusters.Clustering([scenario], terminals, np.arange(5)).best(np.array([0, 3]), 5)
    assert clusters.survivors.tolist() == [0, 1, 3] and clusters.target.tolist() == [0, 1, 1, 3, 3]


def test_every_limit_that_holds_a_cheap_generator_back_is_ranked_by_its_harm():
    """Spoke k carries 1 of the 3 that its generator offers at 10 + k, and node 0 pays 50."""
    lines, nodes = branches([(0, node) for node in range(1, 9)], limit=1.0), list(range(9))
    study, _ = clustering(lines, [30 * np.eye(9)[0]], nodes, [50.0, *range(11, 19)], [40, *[3] * 8])
    assert study._by_harm(np.array([0]), 9).tolist() == list(range(8))


def test_samples_that_are_round_off_beside_the_others_count_as_nothing():
    assert zones._of_size(np.array([3e-10, 4e-10]), 4.0, np.ones(1)).tolist() == [0, 0]
    assert zones._of_size(np.array([3e-9, 4e-9]), 25.0, np.ones(1)).tolist() == pytest.approx([3, 4])


def test_zones_whose_flows_follow_from_their_angles_need_no_shift():
    lines = branches(TRIANGLE, np.array([10.0, 20, 40]))
    borders, flows = zones.Borders(DcNetwork(lines, 3), np.arange(3)), lines.dc_flows(np.array([0.3, 0.25, 0.1]))
    fit = borders.fit(flows[:, None], borders.transfers(np.ones(3)), np.array([0.3, np.nan, np.nan]))
    np.testing.assert_allclose(fit.shift, 0, atol=1e-9)


def test_a_tie_that_carries_nothing_does_not_limit_its_border():
    assert zones.first_full(np.array([0, 0]), np.array([0.0, 0.5]), np.array([1.0, 3])).tolist() == [6]
    assert two_by_two().shares(np.zeros((3, 1)), np.zeros((3, 1))).tolist() == [0, 0, 0]


def test_further_limits_go_by_their_rent_and_then_by_their_loading():
    study, _ = spokes([2.9, 9, 1.0, 8, 4.0, np.inf])
    assert study._by_rent.tolist() == [0, 2, 4, 1, 3]


def test_the_angles_of_a_net_with_a_shifter_give_its_flows():
    lines, injection = branches(TRIANGLE, shift=np.array([0.03, 0, 0])), np.array([1.0, 0, -1])
    np.testing.assert_allclose(lines.dc_flows(DcNetwork(lines, 3).angles(injection)), dense_flows(lines, injection))


def test_a_slight_harm_counts_and_a_shunt_draws_like_a_load():
    """The shunt takes 0.5 of the 3 that node 1 offers, and its line can carry 1."""
    lines = branches([(0, 1)], limit=1.0)
    problem, step = opf(lines, [9, 0], [0, 1], [0.02, 0.01], highest=[20, 3], shunt=np.array([0, 0.5]))
    scenario = dispatch_clusters.Scenario(problem, step, Solver(problem).solve(step))
    terminals = Terminals(np.zeros(2, dtype=int), np.arange(2), np.ones(2, bool))
    study = dispatch_clusters.Clustering([scenario], terminals, np.arange(2))
    ((_, _, overload),) = study._solved({}, np.zeros(1, bool), np.arange(2), np.zeros(2))
    assert overload.tolist() == pytest.approx([1.5]) and study._by_harm(np.array([0]), 2).tolist() == [0]
