"""The bookkeeping of the error-bounded methods, against the same quantities computed afresh."""

import numpy as np
import pandapower as pp
import pytest
from bounded_nets import Linear, tree, varied
from judge import solved
from nets import graph_net

from pp_reduce.core.clustering import direct
from pp_reduce.core.clustering.sites import Windows
from pp_reduce.core.clustering.supernodes import spread
from pp_reduce.core.clustering.tree import fewest_clusters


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
