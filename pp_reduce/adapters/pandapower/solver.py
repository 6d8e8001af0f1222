"""Run pandapower for a study, and turn its failures into clear errors."""

from __future__ import annotations

import contextlib
import inspect
import logging
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import auxiliary
from pandapower.auxiliary import LoadflowNotConverged, OPFNotConverged
from pandapower.pd2ppc import _pd2ppc
from pandapower.powerflow import _run_pf_algorithm
from pandapower.pypower import idx_bus
from pandapower.results import _copy_results_ppci_to_ppc

from ...core.grid import Array
from ...errors import ConvergenceError, InputError
from ...studies.compare import Solution
from .checks import blame_cells
from .options import START as START_OPTIONS
from .schema import BRANCH_TABLES
from .tables import copy_net, flags, numbers

#: Round-off can exceed pandapower's tolerance below the first impedance. None is solved below the second.
_STIFF_PU, _STIFFEST_PU = 1e-6, 1e-9
_FIRST_TERMINAL = {"line": "from", "impedance": "from", "trafo": "hv", "trafo3w": "hv"}


def working_copy(net: Any, scratch: bool = False) -> Any:
    """A copy to solve. Stored results serve only as a start, and only if the net's own options ask for that."""
    options = net.get("user_pf_options", {})
    wants_results = any(isinstance(options.get(name), str) and options[name] == "results" for name in START_OPTIONS)
    return copy_net(net, results=wants_results and net.res_bus.index.equals(net.bus.index), scratch=scratch)


def without_options(net: Any, *names: str) -> None:
    net["user_pf_options"] = {name: value for name, value in net.user_pf_options.items() if name not in names}


def power_flow(net: Any, study: str, name: str, remedy: str = "", tables: bool = True, **options: Any) -> None:
    """Solve in place the power flow on which a study rests, with the model that the study's own solver uses.

    Without ``tables``, the solution may be only in pandapower's matrices.
    """
    if study.endswith("opf"):
        # The OPF solvers ignore the net's options and voltage-dependent loads, and model switches in their own way.
        options = {"switch_rx_ratio": 0.5 if study == "dc_opf" else 2, **options}
        if study == "ac_opf":
            options["voltage_depend_loads"] = False
        net["user_pf_options"] = {key: net.user_pf_options[key] for key in START_OPTIONS if key in net.user_pf_options}
    # pandapower compares start values with strings, which arrays do not survive.
    options = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in options.items()}
    with _explained(net, f"The power flow of the {name} did not converge. {remedy}", study.startswith("dc")):
        if study.startswith("dc"):
            pp.rundcpp(net, **options)
            nodes = net._ppc["bus"]
            if not np.isfinite(nodes[nodes[:, idx_bus.BUS_TYPE] != idx_bus.NONE, idx_bus.VA]).all():
                raise ValueError("its DC power flow gives no finite angles")
        elif tables or net.user_pf_options:
            pp.runpp(net, **_default_start(net, options), **options)
        else:
            _runpp_without_tables(net, {**_default_start(net, options), **options})


def power_flow_past_jumpers(net: Any, study: str, name: str, remedy: str, **options: Any) -> dict[str, pd.Index]:
    """`power_flow`, once more if jumpers keep it from converging. It then returns them, by table.

    The second try allows for the round-off that they cause, and gives the shortest some impedance.
    """
    before = {table: net[table] for table in ("gen", "vsc")}  # a failed run leaves its auxiliary rows there
    before = {table: rows.copy() for table, rows in before.items()}
    try:
        power_flow(net, study, name, remedy, **options)
        return {}
    except ConvergenceError:
        sizes = _series_impedances(net)
        if not (stiff := {table: size[size < _STIFF_PU] for table, size in sizes.items() if (size < _STIFF_PU).any()}):
            raise
    net.update(before)
    for table, size in sizes.items():
        factor = (_STIFFEST_PU / size).clip(lower=1).reindex(net[table].index, fill_value=1)
        net[table] = net[table].assign(**{column: net[table][column] * factor for column in _SERIES_COLUMNS[table]})
    least = max(min(size.min() for size in stiff.values()), _STIFFEST_PU)
    power_flow(net, study, name, remedy, **options, tolerance_mva=max(50 * np.finfo(float).eps / least, 1e-8))
    return {table: size.index for table, size in stiff.items()}


_SERIES_COLUMNS = {
    "line": ("r_ohm_per_km", "x_ohm_per_km"),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
    "switch": ("z_ohm",),
}


def _series_impedances(net: Any) -> dict[str, pd.Series]:
    """By table: the impedance in per unit of each line, impedance and switch that has one."""

    def per_ohm(buses: pd.Series) -> Array:
        return net.sn_mva / numbers(net.bus.loc[buses], "vn_kv") ** 2

    line, sizes = net.line, {}
    scales = {
        "line": numbers(line, "length_km") / numbers(line, "parallel") * per_ohm(line.from_bus),
        "impedance": net.sn_mva / numbers(net.impedance, "sn_mva"),
        "switch": per_ohm(net.switch.bus) * flags(net.switch, "closed"),
    }
    for table, scale in scales.items():
        size = np.linalg.norm([numbers(net[table], column) for column in _SERIES_COLUMNS[table][:2]], axis=0) * scale
        sizes[table] = pd.Series(size, net[table].index)[(size > 0) & flags(net[table], "in_service", True)]
    return sizes


def _defaults(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def _matrices(net: Any) -> tuple[Any, Any]:
    auxiliary._add_auxiliary_elements(net)
    net._pd2ppc_lookups = {name: np.empty(0, dtype=np.int64) for name in ("bus", "bus_dc", "ext_grid", "gen")}
    return _pd2ppc(net)


def with_opf_matrices(net: Any, study: str) -> Any:
    """A scratch copy that holds the matrices which pandapower's OPF would solve. The costs are left out."""
    work, dc = copy_net(net, scratch=True), study == "dc_opf"
    work.poly_cost, work.pwl_cost = net.poly_cost.iloc[:0], net.pwl_cost.iloc[:0]
    logger = logging.getLogger("pandapower")
    level = logger.level
    with _explained(work, "", dc):
        logger.setLevel(logging.ERROR)  # the OPF itself repeats these remarks
        try:
            if dc:
                auxiliary._init_rundcopp_options(work, **_defaults(pp.rundcopp))
            else:
                auxiliary._init_runopp_options(work, **_defaults(pp.runopp))
            ppc, ppci = _matrices(work)
            work._ppc = {**ppc, "internal": ppci["internal"]}
        finally:
            logger.setLevel(level)
    return work


def _runpp_without_tables(net: Any, options: dict[str, Any]) -> None:
    """The steps of ``runpp`` up to its result tables, which take a third of its time on a net of 1,000 buses."""
    auxiliary._init_runpp_options(net, **{**_defaults(pp.runpp), **options})
    ppc, ppci = _matrices(net)
    solved = _run_pf_algorithm(ppci, net._options, VERBOSE=0)
    if not solved["success"]:
        raise LoadflowNotConverged
    net._ppc = _copy_results_ppci_to_ppc(solved, ppc, "pf")


def bus_voltages(net: Any) -> Array:
    """By bus: the complex voltage in pandapower's matrices, or NaN without supply."""
    rows = net._ppc["bus"][net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]]
    voltage = (rows[:, idx_bus.VM] if net._options["ac"] else 1) * np.exp(1j * np.deg2rad(rows[:, idx_bus.VA]))
    return np.where(rows[:, idx_bus.BUS_TYPE] == idx_bus.NONE, np.nan, voltage)


def _default_start(net: Any, options: dict[str, Any]) -> dict[str, float]:
    """pandapower's own start, the mean setpoint. Finding it takes pandapower a quarter of a small power flow."""
    if len(net.vsc) or any(name in options or name in net.user_pf_options for name in START_OPTIONS):
        return {}
    setpoints = np.concatenate(
        [numbers(net[table], "vm_pu")[flags(net[table], "in_service")] for table in ("ext_grid", "gen")]
    )
    return {"init_vm_pu": float(setpoints.mean())} if len(setpoints) else {}


def matrices_only(net: Any, study: str, name: str) -> None:
    """Let pandapower build its AC matrices and stop: any start meets this tolerance."""
    without_options(net, *START_OPTIONS, "algorithm", "enforce_q_lims", "tdpf")
    try:
        power_flow(net, study, name, tolerance_mva=np.inf, init="flat", lightsim2grid=False)
    except ConvergenceError:
        blame_cells(net, dc=False)
        raise InputError(f"pandapower's matrices of the {name} hold NaN. Look for empty cells in its tables.") from None


def solved_copy(net: Any, study: str, name: str) -> Any:
    """A copy of the net with the results of the study."""
    net = working_copy(net)
    if not study.endswith("opf"):
        power_flow(net, study, name)
        return net
    failure = f"The OPF of the {name} did not converge. It may be infeasible: check its limits and bounds."
    with _explained(net, failure, study == "dc_opf"):
        (pp.rundcopp if study == "dc_opf" else pp.runopp)(net)
    return net


@contextlib.contextmanager
def _explained(net: Any, not_converged: str, dc: bool = False) -> Iterator[None]:
    try:
        with quietly():
            yield
    except (LoadflowNotConverged, OPFNotConverged):
        raise ConvergenceError(not_converged.strip()) from None
    except (UserWarning, ValueError, TypeError, LookupError, NotImplementedError, ArithmeticError) as error:
        blame_cells(net, dc, isinstance(error, FloatingPointError))
        raise InputError(f"pandapower cannot solve this net: {error}") from error


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back pandapower's warnings, and the advice on numba that it logs at every call without it."""

    def passes(record: logging.LogRecord) -> bool:
        return "numba" not in record.getMessage()

    logger = logging.getLogger("pandapower.auxiliary")
    if find_spec("numba") is None:
        logger.addFilter(passes)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.removeFilter(passes)


def solution(net: Any, dc: bool) -> Solution:
    """The results of a solved net in neutral terms."""

    def by_row(parts: dict[str, pd.Series]) -> pd.Series:
        return pd.concat(parts, names=["table", "index"])

    def power(table: str, side: str = "") -> pd.Series:
        results = net[f"res_{table}"]
        active, reactive = numbers(results, f"p_{side}mw", 0), numbers(results, f"q_{side}mvar", 0)
        return pd.Series(active + 1j * reactive * (not dc), results.index)

    voltage = net.res_bus[["vm_pu", "va_degree"]].rename_axis("bus")
    if dc:
        voltage["vm_pu"] = voltage.va_degree * 0 + 1
    slack_gens = net.gen.index[flags(net.gen, "slack")]
    return Solution(
        voltage=voltage,
        flow=by_row({table: power(table, f"{_FIRST_TERMINAL[table]}_") for table in BRANCH_TABLES}),
        loss=by_row({table: net[f"res_{table}"].pl_mw.astype(float) for table in BRANCH_TABLES}),
        slack=by_row({"ext_grid": power("ext_grid"), "gen": power("gen").loc[slack_gens]}),
        cost=float(net.get("res_cost", np.nan)),
    )
