"""Read the results of ``calc_sc``, and carry them to the full net."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....errors import InputError, listing
from ....studies.compare import Solution
from ....studies.study import Study
from ..analysis.edits import edited_full_net
from ..analysis.validity import check_is_reduced_net, check_supply
from ..native.schema import Net
from ..native.short_circuit import arguments_of, changed_matrices, with_faults
from ..record import Record


def fault_solution(net: Net, study: Study, with_earth: bool) -> Solution:
    """The currents of each kind of fault at each bus. pandapower gives no ``ip`` and ``ith`` of an earth fault."""
    kinds = ("3ph", "2ph", "1ph")[: 2 + with_earth]
    tables = {
        kind: with_faults(net, study, fault=kind, ip=kind != "1ph", ith=kind != "1ph").res_bus_sc for kind in kinds
    }
    faults = pd.concat(tables, names=["fault", "bus"]).reindex(columns=["ikss_ka", "ip_ka", "ith_ka"])
    voltage = pd.DataFrame(np.nan, net.bus.index.rename("bus"), ["vm_pu", "va_degree"])
    nothing = pd.Series(dtype=float)
    return Solution(voltage, nothing, nothing, nothing, faults=faults)


def expand_faults(record: Record, net: Net, solved: Net | None) -> Net:
    """A fault at a removed bus follows from no result of the reduced net, so the full net is calculated."""
    study, arguments = record.study, {}
    check_is_reduced_net(record, net if solved is None else solved)
    if solved is not None:
        arguments = arguments_of(solved)
        is_other = (solved.get("_options") or {}).get("mode", "sc") != "sc"
        if is_other or not len(solved.get("res_bus_sc", ())):
            raise InputError(
                f"solved holds no results of calc_sc, and the net was reduced for study={study!r}. "
                "Run calc_sc on it, or reduce the full net for the other study."
            )
        if changed := changed_matrices(arguments, study):
            named = listing([f"{name}={value}" for name, value in changed.items()])
            raise InputError(f"solved comes from calc_sc with {named}, and the net was reduced for study={study!r}.")
    full = with_faults(edited_full_net(record, net if solved is None else solved), study, **arguments)
    check_supply(record, full.res_bus_sc.ikss_ka.dropna().index.intersection(net.bus.index))
    return full
