"""Generated nets, and the guarantee measured by pandapower alone."""

import warnings

import numpy as np
import pandapower as pp

from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.adapters.pandapower.native.tables import copy_net
from pp_reduce.core.clustering.sites import Sites, Windows
from pp_reduce.core.clustering.supernodes import Injections, Supernodes
from pp_reduce.core.grid import mask_of
from pp_reduce.core.selection import Selection
from pp_reduce.reductions.guarantee import Scenarios
from pp_reduce.studies.study import Study

_EMPTY = pp.create_empty_network()


def add_lines(net, first, second, rng, km=1.0, charging=10.0):
    count = len(first)
    length, r, x = km * rng.uniform(0.3, 2, count), rng.uniform(0.2, 0.6, count), rng.uniform(0.1, 0.4, count)
    pp.create_lines_from_parameters(net, first, second, length, r, x, charging, 0.4)


def tree(seed, size, loaded=0.75, loops=0, scaling=1.0):
    """A 20 kV feeder with a voltage drop of about a percent."""
    rng, net = np.random.default_rng(seed), copy_net(_EMPTY)
    pp.create_buses(net, size, 20.0)
    pp.create_ext_grid(net, 0)
    pairs = [(rng.integers(max(0, bus - 4), bus), bus) for bus in range(1, size)]
    pairs += [rng.choice(size, 2, replace=False) for _ in range(loops)]
    add_lines(net, *np.array(pairs).T, rng)
    buses = np.union1d(np.flatnonzero(rng.random(size) < loaded), [size - 1])
    power = rng.uniform(0.2, 1, len(buses)) * 40 / size**1.5
    pp.create_loads(net, buses, power, power * rng.uniform(0, 0.5, len(buses)), scaling=scaling)
    return net


def awkward(seed, loops=0):
    """A feeder with switches, shifting transformers, a second slack, a generator, a ward and a bus without supply."""
    rng, net = np.random.default_rng(seed), tree(seed, 16, loops=loops)
    for bus in rng.choice(np.arange(1, 16), 2, replace=False):
        twin, low = pp.create_bus(net, 20.0), pp.create_buses(net, 4, 0.4)
        pp.create_switch(net, bus, twin, "b")
        pp.create_transformer(net, twin, low[0], "0.63 MVA 20/0.4 kV", tap_pos=int(rng.integers(0, 2)))
        add_lines(net, low[[0, 1, 1]], low[1:], rng, km=0.04)
        pp.create_loads(net, low[1:], rng.uniform(0, 0.01, 3), const_z_p_percent=float(rng.choice([0, 40])))
        pp.create_sgen(net, low[3], 0.008)
    second = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, second, vm_pu=0.998)
    add_lines(net, [second, 3], [15, 12], rng, km=6.0)
    pp.create_switch(net, 12, net.line.index[-1], "l", closed=False)
    pp.create_gen(net, int(rng.integers(5, 15)), 0.3, vm_pu=0.995)
    pp.create_ward(net, int(rng.integers(1, 15)), 0.05, 0.01, 0.05, 0.02)
    pp.create_shunt(net, int(rng.integers(1, 15)), -0.1)
    pp.create_load(net, pp.create_bus(net, 20.0), 0.1)
    return net


def varied(net, seed):
    """Other loads, and generation in rows that the net does not have."""
    rng, other = np.random.default_rng(seed), copy_net(net)
    other.load["scaling"] *= rng.uniform(0, 1, len(other.load))
    chosen = other.load.sample(max(1, len(other.load) // 4), random_state=seed)
    pp.create_sgens(other, chosen.bus.to_numpy(), 3 * chosen.p_mw.to_numpy())
    return other


def magnitudes(net):
    net = copy_net(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pp.runpp(net, numba=False)
    return net.res_bus.vm_pu


def errors(result, scenario):
    """By supplied original bus: how far its magnitude is from that of the bus that represents it."""
    full, reduced = magnitudes(scenario).dropna(), magnitudes(result.with_injections(scenario).net)
    return (full - reduced.loc[result.bus_map.loc[full.index]].to_numpy()).abs().fillna(np.inf)


def worst(result, scenarios):
    return max(errors(result, scenario).max() for scenario in scenarios)


class Linear:
    """The linear problem that Opti-KRON solves for a net and its scenarios."""

    def __init__(self, net, scenarios, bound, study=Study.AC):
        model = read_model(net, study, Settings())
        grid, solved = model.grid, Scenarios(model, tuple(scenarios), progress=False)
        selection = Selection.start(grid, np.zeros(grid.bus_count, dtype=bool), {})
        self.sites = Sites(selection, ~mask_of(selection.must_stay, grid.bus_count))
        self.windows = Windows.around(self.sites, solved.true, solved.true, np.full(solved.true.shape, bound))
        self.injections = Injections(self.sites, solved.solved_grids(selection), solved.true)

    def after(self, merges):
        return Supernodes(self.injections, self.windows, np.zeros(self.sites.count, dtype=bool), merges)
