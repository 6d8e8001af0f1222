"""Generated nets for runpp_3ph, and the measure of a reduced one by pandapower alone."""

import warnings

import numpy as np
import pandapower as pp

from pp_reduce.adapters.pandapower.native.tables import copy_net

EXT_GRID = {"s_sc_max_mva": 200.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
_EMPTY = pp.create_empty_network(sn_mva=0.01)


def add_line(net, first, second, rng, capacitance=0.0):
    r, x = rng.uniform(0.1, 0.4), rng.uniform(0.06, 0.12)
    length = rng.uniform(0.02, 0.08) * (40 if net.bus.vn_kv[first] > 1 else 1)
    zero = {"r0_ohm_per_km": r * rng.uniform(2, 4), "x0_ohm_per_km": x * rng.uniform(1, 4)}
    zero["c0_nf_per_km"] = capacitance * rng.uniform(0.4, 0.7)
    return pp.create_line_from_parameters(net, first, second, length, r, x, capacitance, 0.3, **zero)


def add_trafo(net, hv, lv, group="Dyn", shift=150):
    zero = {"vk0_percent": 4.0, "vkr0_percent": 1.0, "mag0_percent": 100.0, "mag0_rx": 0.0, "si0_hv_partial": 0.9}
    return pp.create_transformer_from_parameters(
        net, hv, lv, 0.63, 20.5, 0.41, 1.0, 4.0, 1.0, 0.3, shift_degree=shift, vector_group=group, **zero
    )


def feeder(seed, size=12, capacitance=0.0, loops=0, groups=("Dyn",), connections=("wye", "delta")):
    """Buses 0 to 3 are a medium-voltage line. Each vector group adds a low-voltage tree of ``size`` buses."""
    rng, net = np.random.default_rng(seed), copy_net(_EMPTY)
    pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02, va_degree=10.0, **EXT_GRID)
    for bus in range(3):
        add_line(net, bus, bus + 1, rng, capacitance)
    pp.create_load(net, 2, 0.4, 0.1)
    for number, group in enumerate(groups):
        buses = pp.create_buses(net, size, 0.4)
        add_trafo(net, 3 - number % 3, buses[0], group, 0 if group in ("YNyn", "Yy") else 150)
        for position in range(1, size):
            add_line(net, buses[rng.integers(max(0, position - 3), position)], buses[position], rng, capacitance)
        for _ in range(loops):
            add_line(net, *rng.choice(buses, 2, replace=False), rng, capacitance)
        for bus in buses[rng.random(size) < 0.6]:
            power, connection = rng.uniform(0, 0.004, 3) * (rng.random(3) < 0.7), str(rng.choice(connections))
            pp.create_asymmetric_load(net, bus, *power, *(0.3 * power), type=connection, scaling=rng.uniform(0.8, 1.2))
        pp.create_load(net, rng.choice(buses), 0.006, 0.002, type=connections[-1], name="shop")
        pp.create_sgen(net, rng.choice(buses), 0.004, type=connections[0])
        pp.create_asymmetric_sgen(net, buses[-1], 0.003, 0, 0, type=connections[0])
    return net


def solved(net):
    net = copy_net(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pp.runpp_3ph(net, numba=False)
    return net


def voltages(net):
    """By bus and phase: the complex voltages of a solved net."""
    magnitude = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]]
    angle = net.res_bus_3ph[[f"va_{phase}_degree" for phase in "abc"]].to_numpy()
    return (magnitude * np.exp(1j * np.deg2rad(angle))).set_axis(list("abc"), axis=1)


def error(full, reduced):
    """The largest difference of a complex phase voltage at a surviving bus."""
    before, after = voltages(solved(full)).loc[reduced.bus.index], voltages(solved(reduced))
    assert (before.isna() == after.isna()).all(axis=None)
    return np.nanmax(np.abs((before - after).to_numpy()))


def scaled(net, factor):
    net = copy_net(net)
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        net[table]["scaling"] *= factor
    return net
