"""MATPOWER's network equations, written out from its manual, as a judge that owes nothing to pandapower."""

import numpy as np


def mismatch(fields, res_bus):
    """Return how far solved voltages are from meeting the case's power balance and set points, in per unit."""
    bus, gen, branch = fields["bus"], fields["gen"], fields["branch"].reshape(-1, fields["branch"].shape[1] or 13)
    base = fields["baseMVA"].item()
    position = np.zeros(int(bus[:, 0].max()) + 1, dtype=int)
    position[bus[:, 0].astype(int)] = np.arange(len(bus))
    alive = bus[:, 1] != 4
    solved = res_bus.loc[bus[:, 0].astype(int) - 1]
    v = np.where(alive, solved.vm_pu * np.exp(1j * np.radians(solved.va_degree)), 0)

    branch = branch[(branch[:, 10] == 1) & alive[position[branch[:, :2].astype(int)]].all(axis=1)]
    start, end = position[branch[:, :2].astype(int)].T
    series, half = 1 / (branch[:, 2] + 1j * branch[:, 3]), 0.5j * branch[:, 4]
    ratio = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
    current = v * (bus[:, 4] + 1j * bus[:, 5]) / base
    inner = v[start] / ratio
    np.add.at(current, start, (series * (inner - v[end]) + half * inner) / ratio.conj())
    np.add.at(current, end, series * (v[end] - inner) + half * v[end])
    balance = v * current.conj() + (bus[:, 2] + 1j * bus[:, 3]) / base

    sources = [(row[0], row[1] + 1j * row[2], row[5], False) for row in gen if row[7] > 0]
    links = [row for row in fields.get("dcline", []) if row[2] > 0]
    sources += [(row[0], -row[3], row[7], True) for row in links]
    sources += [(row[1], row[3] - row[15] - row[16] * row[3], row[8], True) for row in links]
    set_point = np.full(len(bus), np.nan)
    for number, power, voltage, always_controls in sources:
        at = position[int(number)]
        balance[at] -= power / base
        if always_controls or bus[at, 1] in (2, 3):
            set_point[at] = voltage
    held = ~np.isnan(set_point)
    slack = held & (bus[:, 1] == 3)
    if not slack.any():
        slack[np.argmax(held & (bus[:, 1] == 2))] = True
    errors = [balance.real[alive & ~slack], balance.imag[alive & ~held], (abs(v) - set_point)[held]]
    errors.append(np.angle(v[slack] * np.exp(-1j * np.radians(bus[slack, 8]))))
    return np.nan_to_num(abs(np.concatenate(errors)), nan=np.inf).max()
