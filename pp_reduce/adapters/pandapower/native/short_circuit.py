"""Run ``calc_sc``, and reach the networks that it builds."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower import auxiliary
from pandapower.pd2ppc_zero import _pd2ppc_zero
from pandapower.pypower.idx_brch_sc import K_ST
from pandapower.shortcircuit import calc_sc
from pandapower.shortcircuit.ppc_conversion import _create_k_updated_ppci, _init_ppc

from ....core.grid import Array
from ....errors import InputError, ReductionError, row_error
from ....studies.study import Study
from .checks import blame_cells, without_dead_parts
from .network import Network
from .schema import Net
from .solver import defaults_of, quiet_pandapower, quietly
from .tables import copy_net, flags, numbers

#: The arguments of ``calc_sc`` that change its matrices.
_IN_MATRICES = ("case", "lv_tol_percent", "use_pre_fault_voltage")
_ZERO_SEQUENCE = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu", "gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "trafo3w": tuple(f"{kind}0_{side}_percent" for kind in ("vk", "vkr") for side in ("hv", "mv", "lv")),
}


def case_of(study: Study) -> str:
    return "min" if study is Study.SHORT_CIRCUIT_MIN else "max"


def is_current_source(net: Net, study: Study) -> Array:
    """By sgen. The minimum case leaves them all out."""
    return flags(net.sgen, "in_service") & flags(net.sgen, "current_source", True) & (case_of(study) == "max")


def arguments_of(solved: Net) -> dict[str, Any]:
    """What ``calc_sc`` was last given for this net, as far as the net says."""
    used = solved.get("_options") or {}
    names = (defaults_of(calc_sc).keys() & used.keys()) if used.get("mode") == "sc" else ()
    return {name: used[name] for name in names}


def changed_matrices(arguments: dict[str, Any], study: Study) -> dict[str, Any]:
    """Those of the arguments under which ``calc_sc`` builds other matrices than in the study."""
    own = {**defaults_of(calc_sc), "case": case_of(study)}
    return {name: arguments[name] for name in _IN_MATRICES if arguments.get(name, own[name]) != own[name]}


def with_faults(net: Net, study: Study, **arguments: Any) -> Net:
    """A copy with the results of ``calc_sc``."""
    work = copy_net(net)
    with _explained(net, study):
        calc_sc(work, **{"case": case_of(study), **arguments})
    return work


def fault_networks(net: Net, study: Study) -> tuple[Network, Network | str]:
    """The positive sequence with all correction factors, and the zero sequence, or why there is none."""
    work = copy_net(net)
    with _explained(net, study):
        _set_options(work, study)
        ppc, ppci = _init_ppc(work)
        positive = _network(work, _create_k_updated_ppci(work, ppc, np.empty(0, dtype=int))[1], ppci)
    _check_columns(net, {"sgen": _source_columns(net, study)}, positive.buses[positive.bus_node >= 0])
    try:
        with quietly(), quiet_pandapower():
            return positive, _network(work, *_pd2ppc_zero(work, ppc["branch"][:, K_ST]))
    except (UserWarning, ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        return positive, _lacking_zero_sequence(net, study) or f"pandapower cannot build its zero sequence ({error})"


def _set_options(net: Net, study: Study) -> None:
    """As ``calc_sc`` does."""
    given = {**defaults_of(calc_sc), "case": case_of(study)}
    net["_options"] = {}
    start = dict.fromkeys(["init_vm_pu", "init_va_degree"], "flat")
    model = {"calculate_voltage_angles": False, "trafo_model": "pi", "switch_rx_ratio": 2, "check_connectivity": True}
    auxiliary._add_ppc_options(net, mode="sc", recycle=None, **model, **start, **_limits_off())
    net._options.update(given, kappa=False)


def _limits_off() -> dict[str, bool]:
    parameters = auxiliary._add_ppc_options.__code__.co_varnames
    return {name: False for name in ("enforce_p_lims", "enforce_q_lims") if name in parameters}


def _network(net: Net, case: dict[str, Any], live_part: dict[str, Any]) -> Network:
    view = copy.copy(net)
    view["_ppc"] = {**case, "internal": live_part["internal"]}
    network = Network(view, dc=False)
    if not np.isfinite(network.stamps.value).all():
        raise ValueError("its admittances hold NaN")
    return network


@contextlib.contextmanager
def _explained(net: Net, study: Study) -> Iterator[None]:
    try:
        with quietly(), quiet_pandapower():
            yield
    except ReductionError:
        raise
    except (UserWarning, ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError) as error:
        live = without_dead_parts(net)
        _check_columns(live, _needed_columns(live, study), net.bus.index)
        blame_cells(net, dc=False)
        raise InputError(f"pandapower cannot calculate short circuits in this net: {error}") from error


def _source_columns(net: Net, study: Study) -> dict[str, Array]:
    columns = ["sn_mva", "k", *net.sgen.columns.intersection(["current_angle_degree"])]
    return dict.fromkeys(columns, is_current_source(net, study))


def _needed_columns(net: Net, study: Study) -> dict[str, dict[str, Any]]:
    """By table and column: the rows that need a value."""
    case, kind = case_of(study), net.sgen.reindex(columns=["generator_type"]).generator_type.astype(str).to_numpy()
    sgen = _source_columns(net, study)
    for name, columns in (("async", ("sn_mva", "lrc_pu", "rx")), ("async_doubly_fed", ("kappa", "max_ik_ka", "rx"))):
        sgen |= {column: sgen.get(column, False) | (kind == name) for column in columns}
    motor = ("vn_kv", "lrc_pu", "efficiency_n_percent", "cos_phi_n", "rx", "pn_mech_mw")
    return {
        "ext_grid": dict.fromkeys([f"s_sc_{case}_mva", f"rx_{case}"], True),
        "gen": dict.fromkeys(["vn_kv", "sn_mva", "xdss_pu", "rdss_ohm", "cos_phi"], True),
        "motor": dict.fromkeys(motor, case == "max"),
        "line": {"endtemp_degree": case == "min"},
        "sgen": sgen,
    }


def _check_columns(net: Net, needed: dict[str, dict[str, Any]], live_buses: Any) -> None:
    for table, columns in needed.items():
        rows = net[table]
        counts = flags(rows, "in_service") & (rows.bus.isin(live_buses).to_numpy() if "bus" in rows else True)
        for column, chosen in columns.items():
            if (faulty := counts & chosen & ~np.isfinite(numbers(rows, column))).any():
                fault = f"{column} is missing, and calc_sc needs it"
                raise row_error(table, rows.index[faulty], fault, f"Fill in net.{table}.{column}", column)


def _lacking_zero_sequence(net: Net, study: Study) -> str:
    needed = {"ext_grid": (f"x0x_{case_of(study)}", f"r0x0_{case_of(study)}"), **_ZERO_SEQUENCE}
    for table, columns in needed.items():
        for column in columns:
            if (flags(net[table], "in_service") & np.isnan(numbers(net[table], column))).any():
                return f"net.{table}.{column} lacks values"
    return ""
