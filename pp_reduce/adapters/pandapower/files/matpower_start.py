"""Tell whether a case needs its stored voltages as the start of a power flow."""

from __future__ import annotations

import numpy as np
from pandapower.pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BUS_I, BUS_TYPE, GS, PD, PQ, VA, VM
from pandapower.pypower.idx_gen import GEN_BUS

from ....errors import ReductionError
from ....formats.matpower_case import Case
from ....studies.study import Study
from ..native import solver
from ..native.schema import Net
from ..native.tables import copy_net

_BALANCED_PU = 1e-5
_SAME_SOLUTION_PU = 1e-4


def holds_solution(case: Case) -> bool:
    """Whether the stored voltages balance the active power at the load buses. This spares other cases a power flow."""
    bus, branch = case.bus, case.branch[case.branch[:, BR_STATUS] > 0]
    voltage, (first, second) = (
        bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA])),
        case.rows_of(branch[:, [F_BUS, T_BUS]]).T,
    )
    with np.errstate(all="ignore"):
        behind_tap = (
            voltage[first]
            / np.where(branch[:, TAP] == 0, 1, branch[:, TAP])
            / np.exp(1j * np.deg2rad(branch[:, SHIFT]))
        )
        current = np.conj((behind_tap - voltage[second]) / (branch[:, BR_R] + 1j * branch[:, BR_X]))
        balance = (bus[:, PD] + bus[:, GS] * bus[:, VM] ** 2) / case.base_mva
        np.add.at(balance, np.r_[first, second], np.r_[behind_tap * current, -voltage[second] * current].real)
    sources = np.r_[case.gen[:, GEN_BUS], case.dcline[:, F_BUS], case.dcline[:, T_BUS]]
    return bool((np.abs(balance[(bus[:, BUS_TYPE] == PQ) & ~np.isin(bus[:, BUS_I], sources)]) < _BALANCED_PU).all())


def needs_stored_start(net: Net) -> bool:
    """Whether a power flow keeps the stored voltages when it starts from them, and only then."""
    stored = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))

    def arrives(**start: str) -> bool:
        work = copy_net(net, results=True)
        try:
            solver.power_flow(work, Study.AC, "case", **start)  # type: ignore[arg-type]
        except ReductionError:
            return False
        return not (np.abs(solver.bus_voltages(work) - stored) > _SAME_SOLUTION_PU).any()

    return not arrives() and arrives(init="results")
