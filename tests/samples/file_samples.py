"""Small nets and case files for the tests of reading and writing."""

import copy
import functools
import warnings

import pandapower as pp

CASE = """function mpc = sample
%% Four buses on two voltage levels.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1  3  0   0   0  0  1  1  0  110  1  1.1  0.9;
    2  2  20  5   0  0  1  1  0  110  1  1.1  0.9;
    3  1  40  10  1  4  1  1  0  20   1  1.1  0.9;
    7  1  15  5   0  0  1  1  0  20   1  1.1  0.9;
];
mpc.gen = [
    1  0   0  90  -90  1.02  100  1  200  0;
    2  30  0  60  -60  1.01  100  1  80   5;
];
mpc.branch = [
    1  2  0.01   0.05  0.02  40  0  0  0     0  1  -360  360;
    2  3  0.005  0.08  0     90  0  0  0.98  0  1  -360  360;
    3  7  0.02   0.04  0.01  0   0  0  0     0  1  -360  360;
];
mpc.gencost = [
    2  0  0  3  0.01  10  3;
    2  0  0  3  0.02  30  4;
];
"""


def solved(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-10, **options)
    return net


def with_notes(function, *arguments):
    """Return the result and all that the call warned of, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments)
    return result, "\n".join(str(warning.message) for warning in caught if warning.category is UserWarning)


def small_net():
    """A meshed net with gaps in every index, as a reduction leaves them."""
    return copy.deepcopy(_small_net())


def opf_net():
    """The same with costs, an idle cheap generator, flexible devices and a line limit that binds."""
    net = small_net()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = [100.0, 100.0, 40.0]
    limits = {"min_q_mvar": -20, "max_q_mvar": 20, "controllable": True}
    for table, highest in (("ext_grid", 100), ("gen", 60)):
        net[table] = net[table].assign(min_p_mw=0.0, max_p_mw=float(highest), **limits)
    pp.create_sgen(net, 20, 1, min_p_mw=0, max_p_mw=4, index=6, **limits)
    pp.create_load(net, 5, 2, min_p_mw=0, max_p_mw=9, index=8, **limits)
    for index, table, price in ((3, "ext_grid", 10), (4, "gen", 30), (6, "sgen", 20), (8, "load", -50)):
        pp.create_poly_cost(net, index, table, price, cp2_eur_per_mw2=0.01 * (table != "load"))
    return net


@functools.cache
def _small_net():
    net = pp.create_empty_network(sn_mva=50)
    pp.create_buses(net, 5, [110, 110, 110, 20, 20], index=[2, 5, 9, 20, 21], name=["Süd", "b", "c", "d", "it's"])
    pp.create_ext_grid(net, 2, 1.02, index=3)
    pp.create_gen(net, 9, 10, 1.01, index=4)
    pp.create_lines(net, [2, 5, 2], [5, 9, 9], 12, "149-AL1/24-ST1A 110.0", index=[1, 4, 6])
    pp.create_transformer(net, 9, 20, "40 MVA 110/20 kV", tap_pos=2, index=7)
    pp.create_impedance(net, 20, 21, 0.02, 0.05, 30, index=5)
    pp.create_loads(net, [5, 9, 21], [20, 35, 8], [4, 6, 2], index=[0, 2, 3])
    return net
