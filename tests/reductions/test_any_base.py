"""``net.sn_mva`` is only a unit, so nothing that a user sees may depend on it."""

import re
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from fault_nets import with_fault_data
from judge import scaled
from nets import add_line, add_trafo, add_trafo3w, graph_net, shares

import pp_reduce as ppr


def town(sn_mva):
    """Two rings with cables, a phase shifter, both kinds of transformer, generators and limits that bind."""
    net = graph_net([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (2, 5), (5, 6), (6, 7), (7, 4), (6, 8)], c_nf=200.0)
    net.sn_mva, net.line["length_km"] = sn_mva, np.linspace(1, 3, 10)
    low, middle, lowest, far = pp.create_buses(net, 4, [10.0, 15.0, 10.0, 10.0])
    add_trafo(net, 1, 7, shift=0.3, tap=1), add_trafo(net, 8, low, 150), add_trafo3w(net, 3, middle, lowest)
    add_line(net, low, far, c_nf=200.0)
    pp.create_loads(net, [1, 3, 5, 7, middle, far], [1.1, 0.7, 1.3, 0.9, 0.4, 0.6], 0.2, controllable=False)
    pp.create_load(net, 2, 0.8, 0.3, controllable=False, **shares(40, 20))
    pp.create_shunt(net, 5, -0.3, 0.02), pp.create_sgen(net, lowest, 0.3, controllable=False)
    for bus, price in ((5, 10), (8, 20)):
        unit = pp.create_gen(net, bus, 1.0, 0.999, min_p_mw=0, max_p_mw=4, min_q_mvar=-3, max_q_mvar=3)
        pp.create_poly_cost(net, unit, "gen", price, cp0_eur=3, cp2_eur_per_mw2=0.5)
    pp.create_poly_cost(net, 0, "ext_grid", 50, cp2_eur_per_mw2=0.5)
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -1.0, 20.0, -20.0, 20.0
    net.bus[["min_vm_pu", "max_vm_pu"]], net.bus["zone"] = (0.95, 1.05), [0, 0, 1, 1, 0, 2, 2, 0, 2, 2, 1, 1, 2]
    net.line["max_loading_percent"] = [100, 100, 100, 100, 100, 100, 100, 100, 100, 12, 100]
    return with_fault_data(net, np.random.default_rng(0))


PROFILES = {("load", "p_mw"): pd.DataFrame({0: [0.6, 1.4], 2: [1.5, 0.9], 5: [0.6, 0.6]})}
SLOW = pytest.mark.slow
CASES = [
    (ppr.InversionReduction(aggregate=False), "ac"),
    (ppr.InversionReduction(), "dc"),
    (ppr.WardReduction(kind="extended", max_impedance_pu=5), "ac"),
    pytest.param(ppr.WardReduction(kind="admittance"), "ac", marks=SLOW),
    (ppr.ReiReduction(), "ac"),
    (ppr.WardReduction(), "short_circuit"),
    (ppr.ZonalReduction("zone", PROFILES), "dc"),
    pytest.param(ppr.InversionReduction(losses="quadratic"), "ac", marks=SLOW),
    pytest.param(ppr.InversionReduction(), "dc_opf", marks=SLOW),
    pytest.param(ppr.CongestionReduction(PROFILES, fix_generators=True), "dc_opf", marks=SLOW),
    pytest.param(ppr.ZonalReduction("zone", PROFILES), "dc_opf", marks=SLOW),
]


def seen(reduction, study, sn_mva):
    """Tables by name, and the words of all notes and warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", RuntimeWarning)
        result = reduction.apply(town(sn_mva), [0, 2, 8], study=study)
        tables = {name: result.net[name] for name in ("bus", "line", "trafo", "load", "sgen", "gen", "poly_cost")}
        tables |= {name: result.net[name] for name in ("shunt", "ward", "xward")}
        tables["impedance"] = result.net.impedance.query("from_bus != to_bus")  # those to ground are on the net's base
        tables |= {"branches": result.branch_map, "devices": result.injector_map}
        if study != "short_circuit" and getattr(reduction, "kind", "") != "admittance":
            tables |= result.map_profiles(PROFILES)
        if study in ("ac", "dc"):
            full = result.expand(solve(scaled(result.net, 1.1), study))
            tables |= {name: full[name] for name in ("res_bus", "res_line", "res_gen", "load")}
        elif study == "dc_opf":
            tables["prices"] = result.expand().res_bus[["lam_p", "va_degree"]]
    return tables, [re.sub(r"[\d.]+e-\d+", "0", text) for text in (*result.notes, *(str(w.message) for w in caught))]


def solve(net, study):
    (pp.runpp if study == "ac" else pp.rundcpp)(net, tolerance_mva=1e-11)
    return net


@pytest.mark.parametrize(
    ("reduction", "study"), CASES, ids=lambda one: one if isinstance(one, str) else type(one).__name__
)
def test_the_result_is_the_same_on_another_base(reduction, study):
    (first, notes), (second, other_notes) = (seen(reduction, study, sn_mva) for sn_mva in (0.7, 30.0))
    assert notes == other_notes and first.keys() == second.keys()
    for name, table in first.items():
        complexes = table.select_dtypes("complex").columns
        np.testing.assert_allclose(table[complexes], second[name][complexes], atol=1e-6)
        one, other = (each.drop(columns=complexes) for each in (table, second[name]))
        pd.testing.assert_frame_equal(one, other, rtol=1e-4, atol=1e-5, obj=str(name))
