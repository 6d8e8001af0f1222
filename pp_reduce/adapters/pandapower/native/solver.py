"""Run pandapower for a study, and turn its failures into clear errors."""

from __future__ import annotations

import contextlib
import inspect
import logging
import warnings
from collections.abc import Collection, Iterator, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower as pp
from pandapower import auxiliary
from pandapower.auxiliary import LoadflowNotConverged, OPFNotConverged
from pandapower.pd2ppc import _pd2ppc
from pandapower.powerflow import _run_pf_algorithm
from pandapower.pypower import idx_bus
from pandapower.results import _copy_results_ppci_to_ppc

from ....core.grid import Array
from ....errors import ConvergenceError, InputError
from ....studies.study import Study
from .checks import blame_cells, with_network_order
from .options import START
from .schema import Net
from .tables import copy_net, flags, numbers


def working_copy(net: Net, scratch: bool = False) -> Any:
    """A copy to solve. Stored results serve only as a start, and only if the net's own options ask for that."""
    options = net.get("user_pf_options", {})
    wants_results = any(isinstance(options.get(name), str) and options[name] == "results" for name in START)
    return copy_net(net, results=wants_results and net.res_bus.index.equals(net.bus.index), scratch=scratch)


def with_same_network(other: Any, net: Net, more_columns: Mapping[str, Collection[str]] | None = None) -> Net:
    """A copy of another net with its network in the order of this one's. It is refused if they differ."""
    if not isinstance(other, pp.pandapowerNet):
        raise InputError(f"The other net must be a pandapower net, not {type(other).__name__}.")
    other = working_copy(other)
    with_network_order(other, net, more_columns or {})
    return other


def without_options(net: Net, *names: str) -> None:
    net["user_pf_options"] = {name: value for name, value in net.user_pf_options.items() if name not in names}


def power_flow(net: Net, study: Study, name: str, remedy: str = "", tables: bool = True, **options: Any) -> None:
    """Solve in place the power flow on which a study rests, with the model that the study's own solver uses.

    Without ``tables``, the solution may be only in pandapower's matrices.
    """
    if study.is_opf:
        # The OPF solvers ignore the net's options and voltage-dependent loads, and model switches in their own way.
        options = {"switch_rx_ratio": 0.5 if study is Study.DC_OPF else 2, **options}
        if study is Study.AC_OPF:
            options["voltage_depend_loads"] = False
        net["user_pf_options"] = {key: net.user_pf_options[key] for key in START if key in net.user_pf_options}
    # pandapower compares start values with strings, which arrays do not survive.
    options = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in options.items()}
    with explained(net, f"The power flow of the {name} did not converge. {remedy}", study.is_dc):
        if study.is_dc:
            pp.rundcpp(net, **options)
            nodes = net._ppc["bus"]
            if not np.isfinite(nodes[nodes[:, idx_bus.BUS_TYPE] != idx_bus.NONE, idx_bus.VA]).all():
                raise ValueError("its DC power flow gives no finite angles")
        elif tables or net.user_pf_options:
            pp.runpp(net, **_default_start(net, options), **options)
        else:
            _runpp_without_tables(net, {**_default_start(net, options), **options})


def defaults_of(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def build_matrices(net: Net) -> tuple[Any, Any]:
    auxiliary._add_auxiliary_elements(net)
    net._pd2ppc_lookups = {name: np.empty(0, dtype=np.int64) for name in ("bus", "bus_dc", "ext_grid", "gen")}
    return _pd2ppc(net)


def _runpp_without_tables(net: Net, options: dict[str, Any]) -> None:
    """The steps of ``runpp`` up to its result tables, which take a third of its time on a net of 1,000 buses."""
    auxiliary._init_runpp_options(net, **{**defaults_of(pp.runpp), **options})
    ppc, ppci = build_matrices(net)
    solved = _run_pf_algorithm(ppci, net._options, VERBOSE=0)
    if not solved["success"]:
        raise LoadflowNotConverged
    net._ppc = _copy_results_ppci_to_ppc(solved, ppc, "pf")


def bus_voltages(net: Net) -> Array:
    """By bus: the complex voltage in pandapower's matrices, or NaN without supply."""
    rows = net._ppc["bus"][net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]]
    voltage = (rows[:, idx_bus.VM] if net._options["ac"] else 1) * np.exp(1j * np.deg2rad(rows[:, idx_bus.VA]))
    return np.where(rows[:, idx_bus.BUS_TYPE] == idx_bus.NONE, np.nan, voltage)


def _default_start(net: Net, options: dict[str, Any]) -> dict[str, float]:
    """pandapower's own start, the mean setpoint. Finding it takes pandapower a quarter of a small power flow."""
    if len(net.vsc) or any(name in options or name in net.user_pf_options for name in START):
        return {}
    setpoints = np.concatenate(
        [numbers(net[table], "vm_pu")[flags(net[table], "in_service")] for table in ("ext_grid", "gen")]
    )
    return {"init_vm_pu": float(setpoints.mean())} if len(setpoints) else {}


def matrices_only(net: Net, study: Study, name: str) -> None:
    """Let pandapower build its AC matrices and stop: any start meets this tolerance."""
    without_options(net, *START, "algorithm", "enforce_q_lims", "tdpf")
    try:
        power_flow(net, study, name, tolerance_mva=np.inf, init="flat", lightsim2grid=False)
    except ConvergenceError:
        blame_cells(net, dc=False)
        raise InputError(f"pandapower's matrices of the {name} hold NaN. Look for empty cells in its tables.") from None


def solved_copy(net: Net, study: Study, name: str) -> Any:
    """A copy of the net with the results of the study."""
    net = working_copy(net)
    if not study.is_opf:
        power_flow(net, study, name)
        return net
    failure = f"The OPF of the {name} did not converge. It may be infeasible: check its limits and bounds."
    with explained(net, failure, study is Study.DC_OPF):
        (pp.rundcopp if study is Study.DC_OPF else pp.runopp)(net)
    return net


@contextlib.contextmanager
def explained(net: Net, not_converged: str, dc: bool = False) -> Iterator[None]:
    try:
        with quietly():
            yield
    except (LoadflowNotConverged, OPFNotConverged):
        raise ConvergenceError(not_converged.strip()) from None
    except (UserWarning, ValueError, TypeError, LookupError, NotImplementedError, ArithmeticError) as error:
        blame_cells(net, dc, isinstance(error, FloatingPointError))
        blamed = {name: value for name, value in net.user_pf_options.items() if repr(value) == str(error)}
        reason = f"it does not know the value in the power flow option {blamed}." if blamed else error
        raise InputError(f"pandapower cannot solve this net: {reason}") from error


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


@contextlib.contextmanager
def quiet_pandapower() -> Iterator[None]:
    """Hold back the log of pandapower's converters, which speaks of intermediate data that the user never sees."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            yield
    finally:
        logger.setLevel(level)
