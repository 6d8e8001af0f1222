"""The routines on graphs, against networkx and against trying every choice."""

from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from nets import graph_net, seeds

from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.core import graphs, sparse_elimination, topology
from pp_reduce.core.fixed_point import fixed_point
from pp_reduce.core.grid import NONE, mask_of
from pp_reduce.core.selection import Form, Selection
from pp_reduce.studies.study import Study


def neighbours(graph):
    return {vertex: set(around) for vertex, around in graph.adjacency()}


def without(graph, vertices):
    graph = graph.copy()
    for vertex in vertices:
        graph.add_edges_from(combinations(list(graph[vertex]), 2))
        graph.remove_node(vertex)
    return graph


def mesh(seed, size=12, loops=8):
    rng, graph = np.random.default_rng(seed), nx.random_labeled_tree(size, seed=seed)
    graph.add_edges_from(rng.choice(size, 2, replace=False).tolist() for _ in range(loops))
    return graph


@given(seeds)
@settings(max_examples=20)
def test_sums_along_the_shortest_paths_count_an_edge_by_its_direction(seed):
    rng = np.random.default_rng(seed)
    first, second = np.transpose([rng.choice(12, 2, replace=False) for _ in range(16)])
    length, height = rng.random(16), rng.random(13)
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(13)), graph.add_weighted_edges_from(zip(first, second, length, strict=True))
    distance, paths = nx.multi_source_dijkstra(graph, {0, 5})
    forest, reached = graphs.shortest_paths(13, first, second, length, np.array([0, 5])), sorted(paths)
    assert forest.root.tolist() == [paths.get(vertex, [NONE])[0] for vertex in range(13)]
    assert [forest.path(vertex) for vertex in reached] == [paths[vertex][1:] for vertex in reached]
    np.testing.assert_allclose(forest.path_sums(length)[reached], [distance[vertex] for vertex in reached])
    rise = forest.path_sums(height[second] - height[first], directed=True)
    np.testing.assert_allclose(rise[reached], (height - height[forest.root])[reached])


@given(seeds)
@settings(max_examples=20)
def test_elimination_takes_the_fewest_neighbours_first_and_stops_where_the_net_is_smallest(seed):
    graph, removable, order = mesh(seed, loops=14), list(range(6, 12)) + list(range(2)), []
    while left := [vertex for vertex in removable if vertex not in order]:
        order.append(min(left, key=without(graph, order).degree))
    stages = [without(graph, order[:count]) for count in range(len(order) + 1)]
    degrees = [stage.degree(vertex) for stage, vertex in zip(stages, order, strict=False)]
    for most in (2, 3, 4):
        count = next((at for at, degree in enumerate(degrees) if degree > most), len(order))
        assert topology.lowest_degree_first(neighbours(graph), removable, most) == order[:count]
    for weight in (-2.25, -1.25, 0.25):
        best = np.argmin([len(stage.edges) + weight * len(stage) for stage in stages][::-1])
        found = topology.cheapest_elimination(
            neighbours(nx.disjoint_union(graph, nx.complete_graph(12))), removable, weight
        )
        assert found == order[: len(order) - best]


@given(seeds)
@settings(max_examples=20)
def test_the_junctions_of_a_tree_are_the_forks_between_its_kept_buses(seed):
    graph, kept = mesh(seed, 16, 0), {0, 3, 5, 8, 13}
    between = graph.subgraph(set().union(*(nx.shortest_path(graph, 0, bus) for bus in kept)))
    assert topology.junctions(neighbours(graph), kept, ()) == {bus for bus in between if between.degree(bus) > 2} - kept
    assert set(topology.leaves(neighbours(graph), set(graph) - kept, ())) == set(graph) - set(between)
    assert (
        set(topology.series(neighbours(graph), set(graph) - kept)) == {bus for bus, n in graph.degree if n == 2} - kept
    )


@pytest.mark.parametrize(
    ("kept", "expected"), [({10, 11}, set()), ({10, 11, 13}, {4}), ({10, 11, 12}, {0, 1, 2}), ({10, 11, 3}, {0, 1})]
)
def test_a_mesh_keeps_its_exits_only_if_it_has_three_ends(kept, expected):
    graph = nx.complete_graph(4)
    graph.add_edges_from([(0, 4), (4, 10), (4, 13), (1, 11), (2, 12)])
    assert topology.junctions(neighbours(graph), kept, ()) == expected


@pytest.mark.parametrize("seed", range(3))
def test_buses_go_with_the_greatest_saving_first_until_each_would_add_a_branch(seed):
    grid = read_model(graph_net(list(mesh(seed, 14, 14).edges)), Study.DC, Settings()).grid
    start = Selection.start(grid, np.zeros(14, dtype=bool), {})

    def count(buses):
        return sparse_elimination.branch_count(start.without(mask_of(buses, 14), Form.IDENTITY))

    gone = sparse_elimination.without_more_branches(start, range(3, 14))
    counts = [count(gone[:at]) for at in range(len(gone) + 1)]
    assert counts[0] == len(grid.elements) and all(after <= before for before, after in pairwise(counts))
    for at, reached in enumerate(counts[1:]):
        assert reached == min(count([*gone[:at], bus]) for bus in range(3, 14) if bus not in gone[:at])
    assert all(count([*gone, bus]) > counts[-1] for bus in range(3, 14) if bus not in gone)


def test_a_case_that_diverges_leaves_the_others_settled():
    found, settled = fixed_point(lambda x: np.array([0.5, np.nan, -1.0]) * x + 1, np.zeros(3))
    assert settled.tolist() == [True, False, False] and found[0] == pytest.approx(2, abs=1e-9)


@pytest.mark.parametrize("switched", [(1, 2), (2, 1), (3, 4)])
def test_a_bus_behind_a_closed_switch_is_not_taken_for_a_bus_in_series(switched):
    net = graph_net([pair for pair in pairwise(range(7)) if set(pair) != set(switched)])
    pp.create_switch(net, *switched, "b")
    start = Selection.start(read_model(net, Study.DC, Settings()).grid, np.zeros(7, dtype=bool), {})
    assert set(sparse_elimination.without_more_branches(start, range(1, 6))) == {1, 2, 3, 4, 5} - set(switched)
    folded = start.without(mask_of(switched[:1], 7), Form.IDENTITY)
    assert switched[1] in sparse_elimination.without_more_branches(folded, switched[1:])


def test_the_star_of_a_three_winding_transformer_is_no_loop():
    graph = nx.Graph([(0, 1), (1, 2), (1, 3), (2, 3), (2, 4), (3, 5)])
    assert set(topology.leaves(neighbours(graph), {1, 2, 3, 4, 5}, [[1, 2, 3]])) == {1, 2, 3, 4, 5}
    assert topology.junctions(neighbours(graph), {0, 4, 5}, [[1, 2, 3]]) == {1, 2, 3}
    assert topology.junctions(neighbours(graph), {0, 4}, [[1, 2, 3]]) == set()


@pytest.mark.parametrize(("parallel", "gone"), [(1, []), (2, [4])])
def test_the_centre_of_a_star_of_four_goes_only_if_it_has_six_branches(parallel, gone):
    net = graph_net([(0, 4), (1, 4), (2, 4), (3, 4), *[(3, 4)] * parallel])
    start = Selection.start(read_model(net, Study.DC, Settings()).grid, np.zeros(5, dtype=bool), {})
    assert sparse_elimination.without_more_branches(start, [4]) == gone


@pytest.mark.parametrize(("circuits", "gone"), [(2, [0]), (1, [])])
def test_a_bus_beside_an_earlier_piece_counts_its_branches(circuits, gone):
    """Without bus 0, its four neighbours need six branches. The piece has three, and the lines three or two."""
    net = graph_net([(0, 5), (1, 5), (2, 5), *[(0, 3)] * circuits, (0, 4)])
    start = Selection.start(read_model(net, Study.DC, Settings()).grid, np.zeros(6, dtype=bool), {})
    assert sparse_elimination.without_more_branches(start.without(mask_of([5], 6), Form.IDENTITY), [0]) == gone


def test_a_line_with_an_open_end_is_no_branch_that_an_elimination_saves():
    net = graph_net([(0, 4), (1, 4), (2, 4), (3, 4), (3, 4), (4, 3)], c_nf=10.0)
    pp.create_switch(net, 3, 5, "l", closed=False)
    start = Selection.start(read_model(net, Study.AC, Settings()).grid, np.zeros(5, dtype=bool), {})
    assert sparse_elimination.without_more_branches(start, [4]) == []


@pytest.mark.parametrize("switched", [(1, 2), (2, 1)])
def test_the_nearest_survivor_may_lie_behind_a_closed_switch(switched):
    net = graph_net([(0, 1), (2, 3)])
    net.line["length_km"] = [2.0, 1.0]
    pp.create_switch(net, *switched, "b")
    start = Selection.start(read_model(net, Study.DC, Settings()).grid, np.zeros(4, dtype=bool), {})
    assert start.without(mask_of([1, 2], 4), Form.IDENTITY).partition.nearest.tolist() == [0, 3, 3, 3]
