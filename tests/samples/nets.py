"""Nets for the tests: a plain feeder, and seeded random nets with every kind of trouble."""

import copy
from functools import cache
from itertools import repeat

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from hypothesis import strategies as st
from pandapower.topology import unsupplied_buses

seeds = st.integers(0, 10**6)
#: Power flow options, each with a value other than its default.
OPTIONS = {
    "calculate_voltage_angles": False,
    "trafo_model": "pi",
    "trafo3w_losses": "star",
    "switch_rx_ratio": 0.5,
    "neglect_open_switch_branches": True,
    "consider_line_temperature": True,
    "voltage_depend_loads": False,
    "enforce_p_lims": True,
    "enforce_q_lims": True,
    "distributed_slack": True,
    "algorithm": "iwamoto_nr",
    "trafo_loading": "power",
}


@cache
def _bundled(name):
    return pp.create_empty_network() if name is None else getattr(pn, name)()


def bundled(name):
    return copy.deepcopy(_bundled(name))


def empty(sn_mva=1.0):
    net = bundled(None)
    net.sn_mva = sn_mva
    return net


def add_line(net, first, second, km=1.0, c_nf=0.0, max_i_ka=0.4, **more):
    return pp.create_line_from_parameters(net, first, second, km, 0.2, 0.3, c_nf, max_i_ka, **more)


def shares(z=0.0, i=0.0, z_q=None, i_q=None):
    """ZIP shares in percent, as arguments for a load. Before pandapower 3.2, those of active power serve both."""
    if "const_z_percent" in _bundled(None).load:
        return {"const_z_percent": z, "const_i_percent": i}
    z_q, i_q = z if z_q is None else z_q, i if i_q is None else i_q
    return {"const_z_p_percent": z, "const_i_p_percent": i, "const_z_q_percent": z_q, "const_i_q_percent": i_q}


IMPEDANCE_SHARE = next(iter(shares()))


def frame(row, *values):
    """The profile of one row."""
    return pd.DataFrame({row: values})


def graph_net(edges, loads=(), c_nf=0.0):
    """A 20 kV net with these lines, a slack at bus 0, and 0.5 MW at each bus of ``loads``."""
    net = empty()
    pp.create_buses(net, int(np.max(edges)) + 1, 20.0)
    pp.create_ext_grid(net, 0)
    first, second = np.transpose(edges)
    pp.create_lines_from_parameters(net, first, second, 1.0, 0.2, 0.3, c_nf, 0.4)
    if len(loads):
        pp.create_loads(net, list(loads), 0.5, 0.2)
    return net


def feeder(count=6, loads=None, c_nf=0.0):
    return graph_net([(bus, bus + 1) for bus in range(count - 1)], range(1, count) if loads is None else loads, c_nf)


def add_trafo(net, high, low, shift=0.0, tap=0, **more):
    kv = net.bus.vn_kv
    taps = dict(tap_side="hv", tap_neutral=0, tap_min=-9, tap_max=9, tap_step_percent=1.0, tap_changer_type="Ratio")
    return pp.create_transformer_from_parameters(
        net, high, low, 10, kv[high], kv[low], 0.6, 8, 6, 0.1, shift_degree=shift, tap_pos=tap, **taps, **more
    )


def add_trafo3w(net, high, middle, low, shifts=(0.0, 0.0)):
    kv = net.bus.vn_kv[[high, middle, low]]
    return pp.create_transformer3w_from_parameters(
        net, high, middle, low, *kv, 12, 8, 6, 10, 8, 11, 0.4, 0.3, 0.35, 8, 0.1, *shifts
    )


def random_net(seed, awkward=True):
    """A solvable meshed net with shunts, transformers, parallel branches and switches, and some buses to keep.

    ``awkward`` adds generators, ZIP loads, rare devices, idle rows, islands and references.
    """
    rng = np.random.default_rng(seed)
    net = empty(float(rng.choice([1, 100])))
    labels = iter(rng.permutation(90).tolist())
    level = {pp.create_bus(net, 20.0, index=next(labels)): (20.0, 0.0)}
    pp.create_ext_grid(net, next(iter(level)), 1.02, float(rng.choice([0, 20])))

    def new_bus(kv, angle):
        bus = pp.create_bus(net, kv, index=next(labels))
        level[bus] = (kv, angle)
        return bus

    def line(first, second, **more):
        ends = rng.permutation([first, second])
        return add_line(net, *ends, rng.uniform(0.3, 2), rng.choice([0, 250]), rng.uniform(0.2, 0.5), **more)

    for _ in range(rng.integers(6, 14)):
        parent = int(rng.choice(list(level)[-4:]))
        (kv, angle), draw = level[parent], rng.random()
        if draw < 0.15:
            shift = float(rng.choice([0, 150]))
            add_trafo(net, parent, new_bus(10.0, angle + shift), shift, rng.integers(-2, 3))
        elif draw < 0.2:
            add_trafo3w(net, parent, new_bus(15.0, angle), new_bus(10.0, angle + 150), (0, 150))
        elif draw < 0.35:
            pp.create_switch(net, parent, new_bus(kv, angle), "b", z_ohm=rng.choice([0, 0, 0.05]))
        elif draw < 0.4:
            size = net.sn_mva / 1000
            pp.create_impedance(net, parent, new_bus(kv, angle), size, 2 * size, net.sn_mva, size, 2.1 * size)
        else:
            line(parent, new_bus(kv, angle))
    buses = list(level)
    for _ in range(rng.integers(0, 7)):
        first, second = rng.choice(buses, 2, replace=False)
        draw = rng.random()
        if level[first] != level[second]:
            continue
        if draw < 0.15:
            add_trafo(net, first, second, rng.uniform(-3, 3), rng.integers(-1, 2))
        elif draw < 0.3:
            pp.create_switch(net, first, line(first, second), "l", closed=False)
        elif draw < 0.4:
            pp.create_switch(net, first, second, "b", closed=bool(rng.integers(2)))
        else:
            line(first, second, in_service=draw < 0.9)
    for bus in buses:
        if rng.random() < 0.5:
            pp.create_load(net, bus, rng.uniform(0, 0.4), rng.uniform(-0.05, 0.15), scaling=rng.choice([1, 0.8]))
        if rng.random() < 0.2:
            pp.create_sgen(net, bus, rng.uniform(0, 0.3), 0.02)
        if rng.random() < 0.2:
            pp.create_shunt(net, bus, rng.uniform(-0.2, 0.2), 0.01)
    if awkward:
        _add_trouble(net, rng, buses, lambda: pp.create_bus(net, 20.0, index=next(labels)))
    return net, rng.choice(buses, rng.integers(1, 4), replace=False).tolist()


def _add_trouble(net, rng, buses, new_bus):
    def anywhere():
        return int(rng.choice(buses))

    def some_line():
        return int(rng.choice(net.line.index)) if len(net.line) else add_line(net, anywhere(), new_bus())

    def dead_end():
        bus = new_bus()
        net.bus.loc[bus, "in_service"] = False
        add_line(net, anywhere(), bus, c_nf=300)

    def island():
        bus = new_bus()
        add_line(net, bus, new_bus())
        pp.create_load(net, bus, 0.1)

    def measured_line():
        line = some_line()
        pp.create_measurement(net, "p", "line", 1.0, 0.1, line, side=int(net.line.from_bus[line]))

    def switched_line():
        line = some_line()
        pp.create_switch(net, net.line.to_bus[line], line, "l")

    def generator():
        bus, fused = new_bus(), anywhere()
        net.bus.loc[bus, "vn_kv"] = net.bus.vn_kv[fused]
        add_trafo(net, fused, bus)
        pp.create_poly_cost(net, pp.create_gen(net, bus, 0.3, 1.01, scaling=0.9), "gen", 10)

    troubles = [
        lambda: pp.create_load(net, anywhere(), 0.3, 0.1, **shares(60, 10, 20, 50)),
        lambda: pp.create_load(net, anywhere(), 0.2, 0.1, **shares(z=100)),
        lambda: pp.create_load(net, anywhere(), 5.0, 1.0, in_service=False),
        lambda: pp.create_gen(net, anywhere(), 5.0, in_service=False),
        lambda: pp.create_storage(net, anywhere(), -0.2, 2.0, 0.05, soc_percent=40),
        lambda: pp.create_motor(net, anywhere(), 0.15, 0.85, efficiency_percent=92),
        lambda: pp.create_ward(net, anywhere(), 0.1, 0.05, 0.08, -0.04),
        lambda: pp.create_xward(net, anywhere(), 0.1, 0.05, 0.08, -0.04, 1.0, 30.0, 1.01),
        lambda: pp.create_asymmetric_load(net, anywhere(), 0.05, 0.1, 0.02, 0.01, 0.02),
        lambda: pp.create_asymmetric_sgen(net, anywhere(), 0.05, 0.0, 0.02),
        lambda: pp.create_measurement(net, "v", "bus", 1.0, 0.01, anywhere()),
        lambda: pp.create_group(net, ["bus", "line"], [[anywhere(), buses[-1]], [some_line()]]),
        dead_end,
        island,
        measured_line,
        switched_line,
        generator,
    ]
    for trouble in troubles:
        if rng.random() < 0.35:
            trouble()


def random_opf_net(seed):
    """A meshed net with spurs whose limits were cut to near its flows, so that they bind, and some buses to keep."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(8, 15))
    edges = [(int(rng.integers(max(bus - 3, 0), bus)), bus) for bus in range(1, count)]
    edges += [tuple(rng.choice(count - 2, 2, replace=False)) for _ in range(rng.integers(1, 4))]
    edges.append(edges[rng.integers(len(edges))][::-1])
    net = graph_net(edges)
    net.line["length_km"] = rng.uniform(0.3, 2, len(edges))
    if rng.random() < 0.4:
        add_trafo(net, *rng.choice(count, 2, replace=False), shift=rng.uniform(-0.5, 0.5), max_loading_percent=100)
    loaded = rng.choice(count, count // 2, replace=False)
    pp.create_loads(net, loaded, rng.uniform(0.5, 2, len(loaded)), 0.1, controllable=False)
    pp.create_shunt(net, rng.integers(count), 0.0, 0.05)
    pp.create_poly_cost(net, 0, "ext_grid", 50, cp2_eur_per_mw2=0.1)
    for bus in rng.choice(np.arange(1, count), 3, replace=False):
        bounds = dict(min_p_mw=0.0, max_p_mw=rng.uniform(1, 5), min_q_mvar=-1.0, max_q_mvar=1.0, controllable=True)
        table = rng.choice(["gen", "sgen"])
        index = getattr(pp, f"create_{table}")(net, bus, 0.5, **bounds)
        pp.create_poly_cost(net, index, table, rng.uniform(10, 40), cp2_eur_per_mw2=rng.uniform(0.1, 1))
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -50.0, 50.0, -50.0, 50.0
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pp.rundcpp(net)
    rating_mw = net.res_line.p_from_mw.abs() * rng.uniform(1.1, 2.5, len(edges)) + rng.uniform(0.4, 1.5, len(edges))
    net.line["max_i_ka"] = rating_mw / (20 * np.sqrt(3))
    net.line["max_loading_percent"] = np.where(rng.random(len(edges)) < 0.85, 100.0, np.nan)
    return net, [int(rng.integers(count))]


def complete_net(seed, study):
    """`random_net` with the remaining tables, with options, and with what the study needs."""
    net, keep = random_net(seed)
    rng = np.random.default_rng([seed, 1])
    live = net.bus.index[net.bus.in_service & ~net.bus.index.isin(unsupplied_buses(net))]
    mains = live[net.bus.vn_kv[live] == 20]

    def spur():
        bus = pp.create_bus(net, 20.0)
        add_line(net, rng.choice(mains), bus, 2.0)
        return bus

    def second_slack():
        if rng.random() < 0.5:
            pp.create_ext_grid(net, spur(), 1.018, net.ext_grid.va_degree.iloc[0])
        elif not net.ext_grid.va_degree.any():
            pp.create_gen(net, spur(), 0.0, 1.018, slack=True)

    def double_busbar():
        first, second, between = spur(), spur(), pp.create_bus(net, 20.0)
        pp.create_switch(net, first, second, "b", closed=rng.random() < 0.8)
        add_line(net, first, between), add_line(net, between, second, 3.0)
        pp.create_load(net, rng.choice([second, between]), 0.4, 0.1)
        keep.extend([first, second])

    def tap_table():
        low = pp.create_bus(net, 10.0)
        add_trafo(net, rng.choice(mains), low, tap=1, tap_dependency_table=True, id_characteristic_table=0)
        pp.create_load(net, low, 0.2)
        steps = np.arange(-9, 10)
        unused = {f"{name}_{side}_percent": np.nan for name in ("vk", "vkr") for side in ("hv", "mv", "lv")}
        values = dict(voltage_ratio=1 + steps / 90, angle_deg=0.0, vk_percent=8 + steps / 10, vkr_percent=0.5)
        net["trafo_characteristic_table"] = pd.DataFrame(dict(id_characteristic=0, step=steps, **values, **unused))

    def dc_grid():
        first, second = pp.create_bus_dc(net, 30.0), pp.create_bus_dc(net, 30.0)
        pp.create_line_dc_from_parameters(net, first, second, 5, 0.1, 1)
        common = dict(r_ohm=0.1, x_ohm=2, r_dc_ohm=0.1, control_mode_ac="q_mvar", control_value_ac=0.0)
        pp.create_vsc(net, spur(), first, control_mode_dc="vm_pu", control_value_dc=1.0, **common)
        pp.create_vsc(net, spur(), second, control_mode_dc="p_mw", control_value_dc=0.2, **common)

    link_limits = dict(min_q_from_mvar=-2, max_q_from_mvar=2, min_q_to_mvar=-2, max_q_to_mvar=2)
    extras = [
        second_slack,
        double_busbar,
        tap_table,
        lambda: pp.create_sgen(
            net, rng.choice(live), 0.3, 0.1, min_p_mw=0, max_p_mw=0.2, min_q_mvar=0, max_q_mvar=0.05
        ),
        lambda: pp.create_gen(net, spur(), 0.2, 1.02, min_q_mvar=-0.1, max_q_mvar=0.1, slack_weight=1.0),
        lambda: pp.create_dcline(net, spur(), spur(), 0.2, 1.0, 0.0, 1.018, 1.018, max_p_mw=0.5, **link_limits),
    ]
    facts = [
        lambda: pp.create_svc(net, spur(), 100, -400, 1.016, 145),
        lambda: pp.create_ssc(net, spur(), 1.0, 30.0, 1.018),
        lambda: pp.create_tcsc(net, spur(), spur(), 1, -10, 0.1, 160, controllable=False),
        dc_grid,
    ]
    for extra, chance in [*zip(extras, repeat(0.35)), *zip(facts, repeat(0.04 * (study == "ac")))]:
        if rng.random() < chance:
            extra()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 60.0, 0.004
    pp.set_user_pf_options(net, **{name: value for name, value in OPTIONS.items() if rng.random() < 0.1})
    if study.endswith("opf"):
        _add_market(net, rng, live)
    return net, keep


def _add_market(net, rng, live):
    net.poly_cost = net.poly_cost.iloc[:0]
    net.gen = net.gen[net.gen.in_service].copy()  # pandapower gives the cost of an idle one to another
    for bus in rng.choice(live, 2):
        pp.create_sgen(net, bus, 0.1, min_p_mw=0, max_p_mw=1.5, min_q_mvar=-0.2, max_q_mvar=0.2, controllable=True)
        pp.create_poly_cost(net, net.sgen.index[-1], "sgen", rng.uniform(10, 40), cp2_eur_per_mw2=1)
    for table, most in (("ext_grid", 20.0), ("gen", 1.0)):
        net[table][["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = [-most, most, -20.0, 20.0]
        for index in net[table].index:
            pp.create_poly_cost(net, index, table, rng.uniform(30, 50), cp2_eur_per_mw2=1)
    for table, default in (("load", False), ("sgen", False), ("storage", False), ("gen", True)):
        net[table]["controllable"] = default | net[table].index.isin(net.poly_cost.element[net.poly_cost.et == table])
    net.line["max_loading_percent"] = rng.choice([np.nan, 100, 12], len(net.line))
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1


KA_PER_MW = 1 / (20 * np.sqrt(3))


def market(net, limits_mw, cheap_bus, cheap_max_mw=10.0):
    """Give the lines limits, the slack a price of 50, and one bus a generator with a price of 10."""
    net.line["max_i_ka"], net.line["max_loading_percent"] = np.array(limits_mw) * KA_PER_MW, 100.0
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -50.0, 50.0, -50.0, 50.0
    bounds = dict(min_p_mw=0, max_p_mw=cheap_max_mw, min_q_mvar=-1, max_q_mvar=1, controllable=True)
    pp.create_poly_cost(net, pp.create_sgen(net, cheap_bus, 0.0, **bounds), "sgen", 10)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    return net


def with_column_types(net, rng):
    """Give columns other types that hold the same values, as ``read_csv``, ``astype`` and ``column = 1`` do."""
    for table in ("bus", "line", "trafo", "impedance", "ext_grid", "gen", "load", "sgen", "storage", "shunt", "ward"):
        frame = net[table]
        for column, values in frame.items() if len(frame) else ():
            types = []
            if values.dtype == float and (values % 1 == 0).all():
                types = ["int64", "int64", "int32", "float32"] if values.abs().max() < 1e6 else []
            elif values.dtype.kind == "u":
                types = ["int64", "int16"]
            elif column in ("name", "type") and table != "load":
                types = [float] if values.isna().all() else ["category", "string"]
            if types and rng.random() < 0.7:
                frame[column] = values.astype(types[rng.integers(len(types))])
    return net
