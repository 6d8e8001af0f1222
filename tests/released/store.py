"""Store the fixtures of a release. Run it with that release installed: python store.py FOLDER"""

import gzip
import json
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import surface
from pandapower.control.controller.DERController import DERController, QModelQVCurve

import pp_reduce as ppr

COMMANDS = [
    "reduce case9 --steps kron",
    "reduce case9 --steps radial --study dc_opf",
    "compare case9 case9",
    "inspect case9",
    "steps",
    "opf case9",
    "reduce case9 --steps contingency --keep-index 3,4,5,6,7,8 --max-error 0.01",
]
SCRIPT = """New Circuit.stored basekv=12.47
New Line.a bus1=sourcebus bus2=a length=1 units=km
New Line.b bus1=a bus2=b length=2 units=km
New Line.c bus1=b bus2=c length=1 units=km
New Load.a bus1=a kv=12.47 kw=400
New Load.c bus1=c.1 phases=1 kv=7.2 kw=150
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def net():
    one = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(one, 7, 20.0)
    pp.create_ext_grid(one, 0, s_sc_max_mva=200.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    zero = dict(r0_ohm_per_km=0.6, x0_ohm_per_km=0.9, c0_nf_per_km=100.0)
    pp.create_lines_from_parameters(one, range(6), range(1, 7), [2, 1, 1e-3, 2, 1, 3], 0.2, 0.3, 200.0, 0.4, **zero)
    pp.create_loads(one, [1, 3, 4, 6], 0.6, 0.2)
    pp.create_sgen(one, 5, 0.8, sn_mva=1.0)
    pp.create_poly_cost(one, 0, "ext_grid", 50)
    return one


def results(feeder):
    controlled = net()
    DERController(controlled, [0], q_model=QModelQVCurve({"vm_points_pu": [0.98, 1.02], "q_points_pu": [0.4, -0.4]}))
    profiles = {("load", "p_mw"): pd.DataFrame(np.outer([1, 2], controlled.load.p_mw))}
    merged = ppr.Chain([ppr.ZeroImpedanceReduction(threshold_pu=1e-5), ppr.RadialReduction()])
    edited = ppr.RadialReduction(voltages="nominal").apply(net(), [4])
    edited.net.load["scaling"] = 1.5
    return {
        "inverters": ppr.InversionReduction().apply(controlled, [3]).with_profiles(profiles),
        "edited": edited,
        "jumper": merged.apply(net(), [4]),
        "rei": ppr.ReiReduction().apply(net(), [1]),
        "clusters": ppr.OptiKronReduction(0.003).apply(net()),
        "dc_opf": ppr.WardReduction().apply(net(), [2], study="dc_opf"),
        "three_phase": ppr.InversionReduction().apply(net(), [3], study="three_phase"),
        "feeder": ppr.InversionReduction().apply(feeder, ["b"]),
    }


def meshed_net():
    """A ring of cables with a chord, two generators and two converters. Line 0 binds in an OPF."""
    one = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(one, 7, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    bounds = dict(min_p_mw=0.0, max_p_mw=150.0, min_q_mvar=-90.0, max_q_mvar=90.0)
    pp.create_ext_grid(one, 0, s_sc_max_mva=2000.0, rx_max=0.1, **bounds)
    first, second = [0, 1, 2, 3, 4, 5, 6, 1], [1, 2, 3, 4, 5, 6, 0, 4]
    pp.create_lines_from_parameters(one, first, second, 20.0, 0.05, 0.3, 100.0, 0.5, max_loading_percent=100.0)
    one.line.loc[0, "max_i_ka"] = 0.25
    pp.create_loads(one, [1, 2, 4, 6], 30.0, 8.0)
    machine = dict(vn_kv=110.0, sn_mva=100.0, xdss_pu=0.2, rdss_ohm=0.5, cos_phi=0.85)
    for bus in (3, 5):
        pp.create_gen(one, bus, 30.0, 1.01, **bounds, **machine)
    pp.create_sgens(one, [1, 4], 5.0, sn_mva=6.0, k=1.2)
    pp.create_poly_costs(one, [0, 0, 1], ["ext_grid", "gen", "gen"], [10.0, 30.0, 45.0])
    return one


def area_results():
    shared_slack = meshed_net()
    shared_slack.gen["slack_weight"] = [1.0, 0.0]
    pp.set_user_pf_options(shared_slack, distributed_slack=True)
    edited = ppr.WardReduction().apply(meshed_net(), [1, 2])
    edited.net.line.loc[1, "length_km"] = 25.0
    return {
        "ward": edited,
        "extended": ppr.WardReduction(kind="extended", max_impedance_pu=1.0).apply(meshed_net(), [1, 2]),
        "rei_gens": ppr.ReiReduction().apply(meshed_net(), [1, 2]),
        "shared_slack": ppr.WardReduction().apply(shared_slack, [1, 2, 4, 6]),
        "contingency": ppr.ContingencyReduction(0.01).apply(meshed_net(), [0, 1, 2]),
        "faults": ppr.WardReduction().apply(meshed_net(), [1, 2], study="short_circuit"),
        "congestion": ppr.CongestionReduction(fix_generators=True).apply(meshed_net(), study="dc_opf"),
        "ac_congestion": ppr.CongestionReduction().apply(meshed_net(), study="ac_opf"),
    }


def opf_runs():
    profiles = {("load", "p_mw"): pd.DataFrame({0: [30.0, 60.0]}, ["night", "day"])}
    return {
        "dc": ppr.run_opf(meshed_net(), profiles=profiles),
        "ac": ppr.run_opf(meshed_net(), study="ac_opf", profiles=profiles),
        "pandapower": ppr.run_opf(meshed_net(), solver="pandapower"),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    described = {
        "signatures": surface.signatures(),
        "flags": surface.flags({command.split()[0] for command in COMMANDS}),
        "json_keys": {command: surface.json_keys(command) for command in COMMANDS},
    }
    lines = (
        f"{json.dumps([part, key, value])}\n"
        for part, entries in described.items()
        for key, value in sorted(entries.items())
    )
    (folder / "surface.jsonl").write_text("".join(lines))
    with tempfile.TemporaryDirectory() as scratch:
        (script := Path(scratch, "master.dss")).write_text(SCRIPT)
        feeder = ppr.read(script)
    stored = results(feeder)
    chain = ppr.Chain([ppr.RadialReduction(), ppr.KronReduction(max_degree=3), ppr.WardReduction(kind="extended")])
    expected = {name: (one.bus_map, one.injector_map, one.compare()) for name, one in stored.items()}
    contents = {"results": stored, "expected": expected, "chain": chain, "feeder": feeder}
    areas, runs = area_results(), opf_runs()
    ppr.write(areas["ward"], folder / "ward.ppr")
    contents |= {"areas": areas, "area_nets": {name: pp.to_json(one.net) for name, one in areas.items()}}
    contents |= {"runs": runs, "run_buses": {name: one.net().res_bus for name, one in runs.items()}}
    contents["contingency"] = ppr.ContingencyReduction(0.01, {"line": [1]})
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(contents), mtime=0))
