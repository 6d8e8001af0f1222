import copy

import numpy as np
import pandapower as pp
import pytest
from file_samples import opf_net, solved, with_notes

from pp_reduce.errors import FileError
from pp_reduce.files import to_powermodels


def test_the_dictionary_has_the_nets_power_balance():
    net = opf_net()
    net.impedance[["gf_pu", "bf_pu", "gt_pu", "bt_pu"]] = [0.01, -0.02, 0.003, 0.05]
    pp.create_ward(net, 21, 1, 0.5, 0.4, -2)
    pp.create_load(net, 21, 5, in_service=False)
    pp.create_load(net, pp.create_bus(net, 20), 5)
    before = copy.deepcopy(net)
    model, notes = with_notes(to_powermodels, net)
    assert "load [9, 10]" in notes and net.load.equals(before.load) and net.sn_mva == 50

    result = solved(net)
    voltages = result.res_bus.dropna(subset="vm_pu")
    v = dict(enumerate(voltages.vm_pu * np.exp(1j * np.radians(voltages.va_degree)), 1))
    drawn = dict.fromkeys(v, 0j)
    for branch in model["branch"].values():
        start, end = branch["f_bus"], branch["t_bus"]
        series = 1 / complex(branch["br_r"], branch["br_x"])
        inner = v[start] / (branch["tap"] * np.exp(1j * branch["shift"]))
        for bus, near, far, side in ((start, inner, v[end], "fr"), (end, v[end], inner, "to")):
            drawn[bus] += near * np.conj(
                series * (near - far) + complex(branch[f"g_{side}"], branch[f"b_{side}"]) * near
            )
    for load in model["load"].values():
        drawn[load["load_bus"]] += complex(load["pd"], load["qd"]) * load["status"]
    for shunt in model["shunt"].values():
        drawn[shunt["shunt_bus"]] += complex(shunt["gs"], -shunt["bs"]) * abs(v[shunt["shunt_bus"]]) ** 2
    slack, gen = (complex(*result[table].iloc[0][["p_mw", "q_mvar"]]) for table in ("res_ext_grid", "res_gen"))
    assert model["baseMVA"] == 1
    assert list(drawn.values()) == pytest.approx([slack, -2, gen, 1, 0], abs=1e-7)


def test_limits_and_costs_are_intact():
    net = opf_net()
    net.ext_grid["controllable"] = False
    pp.create_poly_cost(net, pp.create_gen(net, 5, 0, in_service=False, index=0), "gen", 1)
    pp.create_poly_cost(net, 0, "load", 2)
    model, notes = with_notes(to_powermodels, net)
    assert [(gen["pmin"], gen["pmax"], gen["cost"]) for gen in model["gen"].values()] == [
        (0, 100, [0.01, 10, 0]),
        (0, 60, [0.01, 30, 0]),
        (0, 4, [0.01, 20, 0]),
        (-9, 0, [0, 50, 0]),
    ]
    line_mva = 0.47 * 110 * 3**0.5
    ratings = [branch.get("rate_a") for branch in model["branch"].values()]
    assert ratings == pytest.approx([line_mva, line_mva, 0.4 * line_mva, None, 30])
    assert all(branch["angmax"] == pytest.approx(2 * np.pi) for branch in model["branch"].values())
    assert [(bus["vmin"], bus["vmax"]) for bus in model["bus"].values()] == [(1.02, 1.02)] + [(0.9, 1.1)] * 4
    assert "gen [0]" in notes and "poly_cost [5]" in notes


@pytest.mark.parametrize(
    ("change", "table", "indices"),
    [
        (lambda net: pp.create_impedance(net, 2, 5, 0.1, 0.1, 1, xtf_pu=0.2), "impedance", [6]),
        (lambda net: pp.create_dcline(net, 2, 5, 1, 0, 0, 1.02, 1), "dcline", [0]),
        (lambda net: pp.create_asymmetric_load(net, 5, 1), "asymmetric_load", [0]),
        (lambda net: net.poly_cost.__setitem__("cq1_eur_per_mvar", [0, 1.0, 0, 0]), "poly_cost", [1]),
    ],
)
def test_what_it_cannot_carry_is_named(change, table, indices):
    net = opf_net()
    change(net)
    with pytest.raises(FileError) as caught:
        to_powermodels(net)
    assert (caught.value.table, caught.value.indices) == (table, indices)
