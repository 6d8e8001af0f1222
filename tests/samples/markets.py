"""Seeded nets of a market study: ties, zero costs, open bounds, bids, shedding, phase shifters and DC links."""

import numpy as np
import pandapower as pp
from nets import empty

KV = 380.0


def two_buses(limit_mw=np.nan, sn_mva=1.0):
    """A slack at a price of 30 on bus 0, and a nearly lossless line to bus 1."""
    net = empty(sn_mva)
    pp.create_buses(net, 2, KV, min_vm_pu=0.9, max_vm_pu=1.1)
    add_line(net, 0, 1, 1.0, limit_mw)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 30.0)
    return net


def priced_pocket(price=30.0):
    """Bus 1 draws 50 MW. It can import 20 at this price, and has a unit that costs 80."""
    net = two_buses(20.0, sn_mva=7.0)
    net.poly_cost["cp1_eur_per_mw"] = price
    pp.create_load(net, 1, 50.0)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=100.0), "gen", 80.0)
    return net


def add_line(net, first, second, km, limit_mw):
    percent = np.nan if np.isnan(limit_mw) else 100.0
    rating = np.nan_to_num(limit_mw, nan=1e3) / KV / 3**0.5
    return pp.create_line_from_parameters(net, first, second, km, 0.003, 0.3, 0.0, rating, max_loading_percent=percent)


def add_shifter(net, first, second, degrees, limit_mw):
    """Its reactance is that of 48 km of line."""
    percent = 100 * limit_mw / 1000
    return pp.create_transformer_from_parameters(
        net, first, second, 1000.0, KV, KV, 0.0, 10.0, 0.0, 0.0, degrees, max_loading_percent=percent
    )


def random_market(seed):
    rng = np.random.default_rng(seed)
    net, count = empty(float(rng.choice([0.01, 1, 100, 1e4]))), rng.integers(4, 9)
    pp.create_buses(net, count, KV)

    def bus():
        return int(rng.integers(count))

    def limit():
        return rng.choice([np.nan, 40.0, 80.0, 150.0, 300.0])

    def open_or(value):
        return rng.choice([value, np.nan, np.sign(value or -1) * 1e9], p=[0.85, 0.12, 0.03])

    for child in range(1, count):
        add_line(net, int(rng.integers(child)), child, rng.uniform(20, 80), limit())
    for _ in range(rng.integers(0, 4)):
        first, second = rng.choice(count, 2, replace=False)
        if rng.random() < 0.5:
            add_shifter(net, first, second, rng.uniform(-1, 1), limit())
        else:
            add_line(net, first, second, rng.uniform(20, 80), limit())
    pp.create_loads(net, rng.integers(count, size=4), rng.choice([20.0, 40.0, 60.0], 4), controllable=False)

    prices = [0.0, 0.0, 20.0, 20.0, 30.0, 50.0]
    for table in ["ext_grid", *rng.choice(["ext_grid", "gen", "sgen", "storage", "load"], rng.integers(2, 6))]:
        lowest, highest = (-30.0 if table == "storage" else 0.0), float(rng.choice([40, 100, 200]))
        bounds = dict(min_p_mw=open_or(lowest), max_p_mw=open_or(highest), controllable=True)
        power = {"ext_grid": [], "storage": [0.0, 10.0]}.get(table, [0.0])
        index = getattr(pp, f"create_{table}")(net, bus(), *power, **bounds)
        net[table].loc[index, "in_service"] = index == 0 or rng.random() < 0.9
        slopes = np.sort(rng.choice(prices, 3) * (-1 if table in ("load", "storage") else 1))
        if rng.random() < 0.35:
            edges = [lowest, 10.0, 25.0, highest]
            pp.create_pwl_cost(net, index, table, [[edges[k], edges[k + 1], slopes[k]] for k in range(3)])
        else:
            pp.create_poly_cost(net, index, table, rng.choice(slopes), cp0_eur=rng.choice([0, 7]))
    if rng.random() < 0.5:
        for row in net.load.iloc[:4].itertuples():
            shed = pp.create_sgen(net, row.bus, 0.0, min_p_mw=0.0, max_p_mw=row.p_mw, controllable=True)
            pp.create_poly_cost(net, shed, "sgen", 1e4)
    if rng.random() < 0.3:
        ends, losses = rng.choice(count, 2, replace=False), (rng.choice([0, 3]), rng.choice([0, 0.5]))
        link = pp.create_dcline(net, *ends, rng.choice([-1, 1]), *losses, 1.0, 1.0, max_p_mw=open_or(50.0))
        pp.create_poly_cost(net, link, "dcline", rng.choice([0, 1]))
    return net


def meshed_market(seed):
    """A random market with more loops, an impedance and parallel circuits, and the settings of an N-1 study."""
    net, rng = random_market(seed), np.random.default_rng([seed, 1])
    for _ in range(2):
        add_line(net, *rng.choice(len(net.bus), 2, replace=False), rng.uniform(20, 80), rng.choice([60.0, 150.0]))
    pp.create_impedance(net, *rng.choice(len(net.bus), 2, replace=False), 0.0, 0.01, 90.0)
    for table in ("line", "trafo"):
        net[table]["parallel"] = rng.choice([1, 1, 1, 2, 3], len(net[table]))
    return net, {"emergency_rating": rng.choice([0.8, 1.0, 1.3]), "overload_cost": rng.choice([None, None, 5.0, 500.0])}


def with_fixed_units(table):
    """At the slack's price of 30, the unit at 10 gives its 20 MW and the one at 200 nothing. Each has a constant."""
    net = two_buses(sn_mva=7.0)
    pp.create_load(net, 1, 50.0)
    bounds = {"min_p_mw": 0.0, "max_p_mw": 20.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "controllable": True}
    for price, constant in ((10.0, 7.0), (200.0, 1000.0)):
        pp.create_poly_cost(net, getattr(pp, f"create_{table}")(net, 1, 0.0, **bounds), table, price, constant)
    return net
