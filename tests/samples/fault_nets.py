"""Short-circuit data for any net."""

import numpy as np
import pandapower as pp
from nets import add_line, add_trafo, random_net


def with_fault_data(net, rng, earth=True):
    """Fill in place what calc_sc needs, with the zero sequence or without."""
    net.ext_grid[["s_sc_max_mva", "s_sc_min_mva", "rx_max", "rx_min"]] = 500.0, 300.0, 0.1, 0.2
    net.line["endtemp_degree"] = 160.0
    net.sgen["sn_mva"], net.sgen["k"] = rng.uniform(1, 5, len(net.sgen)), 1.2
    net.gen["vn_kv"] = 1.05 * net.bus.vn_kv[net.gen.bus].to_numpy()
    net.gen[["sn_mva", "xdss_pu", "rdss_ohm", "cos_phi"]] = 8.0, 0.2, 0.3, 0.85
    net.motor["vn_kv"] = net.bus.vn_kv[net.motor.bus].to_numpy()
    net.motor[["lrc_pu", "efficiency_n_percent", "cos_phi_n", "rx", "pn_mech_mw"]] = 5.0, 95.0, 0.85, 0.15, 2.0
    if earth:
        net.ext_grid[["x0x_max", "x0x_min", "r0x0_max", "r0x0_min"]] = 1.5, 1.5, 0.1, 0.1
        net.line["r0_ohm_per_km"] = rng.uniform(0.4, 0.9, len(net.line))
        net.line[["x0_ohm_per_km", "c0_nf_per_km"]] = 1.1, 120.0
        net.trafo[["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]] = 7, 0.5, 100, 0, 0.9
        net.trafo["vector_group"] = rng.choice(["Dyn", "YNyn", "YNd", "Yy", "Yzn"], len(net.trafo))
        net.trafo3w["vector_group"] = rng.choice(["YNynd", "YNyd"], len(net.trafo3w))
        for side in ("hv", "mv", "lv"):
            net.trafo3w[[f"vk0_{side}_percent", f"vkr0_{side}_percent"]] = 9.0, 0.3
        for column in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt"):
            net.impedance[f"{column}0_pu"] = 3 * net.impedance[f"{column}_pu"]
    return net


def random_fault_net(seed):
    """`random_net` with machines and converters, and the buses to keep."""
    (net, keep), rng = random_net(seed), np.random.default_rng([seed, 2])
    mains = net.bus.index[(net.bus.vn_kv == 20) & net.bus.in_service]
    low = pp.create_bus(net, 10.0)
    unit = add_trafo(net, rng.choice(mains), low, 150, power_station_unit=True, oltc=bool(rng.integers(2)))
    pp.create_gen(net, low, 0.2, power_station_trafo=unit)
    net.trafo["power_station_unit"] = net.trafo.index == unit
    net.trafo["oltc"] = net.trafo.oltc.astype(bool) & (net.trafo.index == unit)
    add_line(net, rng.choice(mains), far := pp.create_bus(net, 20.0), 3.0)
    pp.create_motor(net, far, 0.2, 0.85), pp.create_sgen(net, far, 0.1), pp.create_sgen(net, rng.choice(mains), 0.1)
    net.xward = net.xward.iloc[:0]  # pandapower has no zero sequence for it
    with_fault_data(net, rng, earth=rng.random() < 0.7)
    net.trafo.loc[1:, "vn_hv_kv"] *= rng.choice([1, 1.04])
    if rng.random() < 0.3:
        net.sgen["current_angle_degree"] = rng.uniform(-90, -30, len(net.sgen))
    return net, keep
