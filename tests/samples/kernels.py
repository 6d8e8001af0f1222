"""The kernel's own records, built from a few numbers, for tests that need no simulator."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pp_reduce.core.branches import Branches, Spans
from pp_reduce.core.dc_network import Cuts, DcNetwork
from pp_reduce.core.elimination import Elimination
from pp_reduce.core.grid import mask_of
from pp_reduce.core.opf.problem import Costs, Operating, Optimum, Problem, Segments
from pp_reduce.core.outages import Outages
from pp_reduce.core.pieces import Pieces

NO_SEGMENTS = Segments(*np.empty((5, 0), dtype=int))
TRIANGLE = [(0, 1), (1, 2), (0, 2)]


def branches(edges, admittance=10.0, limit=np.inf, shift=0.0):
    """A real admittance gives a DC model, and a complex one lines without charging."""
    first, second = np.transpose(edges)
    admittance, limit, shift = (np.broadcast_to(values, first.shape) for values in (admittance, limit, shift))
    impedance = 1 / admittance if np.iscomplexobj(admittance) else 1j / admittance
    two_port = admittance, -admittance, -admittance, admittance
    ends = first, second, first, second
    return Branches(np.arange(len(first)), *ends, impedance, 0j * first, 1j * shift, *two_port, limit, limit)


def random_mesh(rng, count=7, loops=5):
    """A ring with chords, which no single outage splits."""
    edges = [(node, (node + 1) % count) for node in range(count)]
    edges += [tuple(rng.choice(count, 2, replace=False)) for _ in range(loops)]
    return branches(edges, 10 ** rng.uniform(0, 2, len(edges)))


def dense_flows(network, injection):
    """The DC power flow of one island, in which node 0 takes up the imbalance."""
    across = np.eye(len(injection))[network.first] - np.eye(len(injection))[network.second]
    by_angle, by_shift = network.y_11[:, None] * across[:, 1:], -network.y_11 * network.log_ratio.imag
    return by_angle @ np.linalg.solve(across.T[1:] @ by_angle, (injection - across.T @ by_shift)[1:]) + by_shift


def all_outages(network, size, share=1.0):
    every = np.arange(len(network))
    dc = DcNetwork(network, max(network.first.max(), network.second.max()) + 1)
    return Outages(dc, Cuts(every, every, np.broadcast_to(share, every.shape)), np.broadcast_to(size, every.shape))


def costs(linear, quadratic=0.0, segments=NO_SEGMENTS):
    """Of the active powers."""
    polynomial = np.zeros((3, 2 * len(linear)))
    polynomial[1, : len(linear)], polynomial[2, : len(linear)] = linear, quadratic
    return Costs(polynomial, segments)


def opf(network, demand, nodes, prices, lowest=0.0, highest=np.inf, quadratic=0.0, **settings):
    """A problem and its step. Reactive powers are free, and voltages lie between 0.9 and 1.1."""
    size, count, dc = len(demand), len(nodes), not np.iscomplexobj(network.y_11)
    no_links = sp.csr_array((0, count))
    problem = Problem(dc, network, np.zeros(size), np.array([0]), np.zeros(size), np.array(nodes), no_links, 1.0)
    bounds = np.full((2, 2, count), np.inf)
    bounds[0, 0], bounds[1, 0], bounds[0, 1] = lowest, highest, -np.inf
    voltages, limit = np.tile([0.9, 1.1], (size, 1)), network.limit.astype(float)
    step = Operating(np.array(demand) + 0j, *bounds, np.empty(0), limit, voltages, costs(prices, quadratic), limit)
    return replace(problem, **settings), step


def answer(problem, voltage, power, price=1.0):
    voltage, unknown = np.array(voltage), np.empty(0)
    price = np.broadcast_to(price, voltage.shape)
    return Optimum(0.0, np.array(power), voltage, price, problem.flows_at(voltage), unknown, unknown)


def spans_without(network, nodes):
    size = max(network.first.max(), network.second.max()) + 1
    gone = np.isin(network.first, nodes) | np.isin(network.second, nodes)
    pieces = Pieces(network[gone].stamps(), mask_of(nodes, size), (np.empty(0, dtype=int),) * 2)
    return Spans(network, pieces.of_elements(len(network)), Elimination(pieces))
