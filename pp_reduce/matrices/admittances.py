"""The admittance matrices of a pandapower net."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..adapters import PANDAPOWER, Net, read_model, simulator_of
from ..adapters.base import Model, Settings
from ..core.elimination import SingularBlock
from ..core.grid import NONE, Array, Devices, mask_of, sum_by
from ..core.schur import Schur
from ..errors import InputError, listing, row_error, warn
from ..reductions import settings
from ..studies.study import Study
from .labelled import Labelled, frame


def admittance(net: Net, study: Literal["ac", "dc"] = "ac") -> pd.DataFrame:
    """The bus admittance matrix Y, in per unit on ``net.sn_mva``. It holds branches and shunts, and no loads.

    Parameters
    ----------
    net
        A pandapower net. It is not changed, and needs neither a slack nor a solution.
    study
        ``"dc"`` gives the real matrix B of a DC power flow, which turns angles in radians into powers.

    Returns
    -------
    A table by bus, which is sparse above 1,000 rows. A node inside an element comes last, under a name such as
    ``"star of trafo3w 0"``. Buses that closed switches join share the row of the first, and ``attrs["fused"]`` gives
    that bus for each other one. A bus out of service has no row. A warning names the buses without one.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> ppr.matrices.admittance(pn.case9()).loc[0, [0, 3]].to_numpy().imag.round(2)
    array([-17.36,  17.36])
    """
    matrix = of_net(net, study)
    remarks = []
    if matrix.fused:
        hosts = listing(matrix.fused.values())
        remarks.append(f"Closed switches fuse bus {listing(matrix.fused)} with bus {hosts}, whose rows they share.")
    if idle := [bus for bus in PANDAPOWER.bus_names(net) if bus not in matrix.labels and bus not in matrix.fused]:
        remarks.append(f"Bus {listing(idle)} has no row, because it is out of service.")
    if remarks:
        warn(" ".join(remarks), UserWarning)
    table = frame(matrix.values, matrix.labels, matrix.labels)
    if matrix.fused:
        table.attrs["fused"] = matrix.fused
    return table


def between_machines(
    net: Net, reactances: Mapping[Hashable, float], faulted_bus: Hashable | None = None
) -> pd.DataFrame:
    """The admittance matrix between the generators' internal nodes, as in the classical model of a swing study.

    Each machine is a voltage behind its reactance. It stands for the ``gen`` and ``ext_grid`` rows of its bus, or for
    the ``sgen`` rows if there are none. Every other device becomes the admittance that draws its power at the voltage
    of a power flow.

    Parameters
    ----------
    net
        A pandapower net. It is not changed.
    reactances
        By bus: the machine's reactance in per unit on ``net.sn_mva``. An infinite bus has 0. Each bus with a ``gen``
        or an ``ext_grid`` needs one.
    faulted_bus
        The bus of a three-phase fault without impedance. The loads keep their admittances from before it.

    Returns
    -------
    A table by the buses of ``reactances``.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> net = pn.case9()
    >>> net.ext_grid["vm_pu"], net.gen["vm_pu"] = 1.04, 1.025
    >>> ppr.matrices.between_machines(net, {0: 0.0608, 1: 0.1198, 2: 0.1813}).loc[0].to_numpy().round(3)
    array([0.845-2.988j, 0.287+1.513j, 0.21 +1.226j])
    """
    if not isinstance(reactances, Mapping | pd.Series) or not len(reactances):
        raise InputError("reactances must map each machine's bus to its reactance, such as {0: 0.06, 1: 0.12}.")
    if isinstance(reactances, pd.Series) and reactances.index.has_duplicates:
        twice = reactances.index[reactances.index.duplicated()].unique()
        raise row_error("bus", twice, "it has several reactances", "Give one for its machines in parallel")
    if not isinstance(faulted_bus, Hashable):
        raise InputError(f"faulted_bus must be one bus, not {faulted_bus!r}.")
    reactances = dict(reactances.items())
    for bus, value in reactances.items():
        settings.check_number(f"The reactance at bus {bus}", value, 0)
    of_net(net, "ac")  # refuses what a matrix cannot hold
    model = read_model(net, Study.AC, Settings("power_flow"))
    if remark := model.stored_results_differ(net):
        warn(remark)
    terminal, size = _supplied_nodes(model, list(reactances)), model.grid.node_count
    loads = -np.conj(_other_injections(model, terminal, list(reactances))) / np.abs(model.grid.voltage) ** 2

    reactance = np.array(list(reactances.values()), dtype=float)
    behind = np.flatnonzero(reactance > 0)
    internal = terminal.copy()
    internal[behind] = size + np.arange(len(behind))
    first, second, tie = terminal[behind], internal[behind], 1 / (1j * reactance[behind])
    network, every = model.grid.admittance.tocoo(), np.arange(size)
    row = np.r_[network.row, every, first, second, first, second]
    col = np.r_[network.col, every, first, second, second, first]
    whole = sp.coo_array((np.r_[network.data, loads, tie, tie, -tie, -tie], (row, col)))

    # A faulted bus has no voltage. So it is kept, and its row and column are then struck out.
    faulted = _supplied_nodes(model, [] if faulted_bus is None else [faulted_bus])
    if np.isin(faulted, internal).any():
        raise row_error("bus", [faulted_bus], "a fault at an infinite bus has no finite current", "Give it a reactance")
    try:
        reduced = Schur(whole, np.r_[internal, faulted]).complement()
    except SingularBlock:
        raise InputError("The network is in resonance with these reactances. Check them.") from None
    labels = pd.Index(list(reactances), name="bus")
    return frame(reduced[: len(labels), : len(labels)], labels, labels)


def of_net(net: Net, study: str) -> Labelled:
    settings.check_choice("study", study, ("ac", "dc"))
    matrix, labels, fused = PANDAPOWER.admittance(_pandapower(net), Study(study))
    return Labelled(matrix.tocoo(), labels, fused)


def _pandapower(net: Net) -> Net:
    if simulator_of(net) is not PANDAPOWER:
        raise InputError("These matrices are those of a pandapower net. For a feeder, pass OpenDSS's own Y to kron.")
    return net


def _supplied_nodes(model: Model, buses: list[Hashable]) -> Array:
    nodes = model.grid.bus_node[model.bus_positions(buses)]
    if (nodes == NONE).any():
        raise row_error("bus", np.array(buses)[nodes == NONE], "out of service or without supply", "Leave it out")
    if len(set(nodes)) < len(nodes):
        fused = np.array(buses)[pd.Index(nodes).duplicated(keep=False)]
        raise row_error("bus", fused, "closed switches fuse these", "Give one of them the reactance of all in parallel")
    return nodes


def _other_injections(model: Model, terminal: Array, buses: list[Hashable]) -> Array:
    """By node: the power of all devices that are no machines."""
    grid = model.grid
    devices = grid.devices[grid.devices.injects]
    generators = np.r_[grid.sources, devices.bus[devices.table == "gen"]]
    if len(lacking := np.unique(generators[~np.isin(grid.bus_node[generators], terminal)])):
        raise row_error(
            "bus", grid.buses[lacking], "its generator has no reactance", "Give one, or 0 for an infinite bus"
        )
    static = np.setdiff1d(terminal, grid.bus_node[generators])
    is_machine = (devices.table == "gen") | ((devices.table == "sgen") & np.isin(devices.node, static))
    if (empty := np.isin(terminal, np.setdiff1d(static, devices.node[is_machine]))).any():
        raise row_error("bus", np.array(buses)[empty], "no generator in service", "Give reactances by index of net.bus")
    links = model.net["dcline"].query("in_service")
    for end in ("from_bus", "to_bus"):
        if len(rows := links.index[np.isin(grid.bus_node[model.bus_positions(links[end].tolist())], terminal)]):
            fault = "it ends at a machine's bus, where the power flow does not tell their reactive powers apart"
            raise row_error("dcline", rows, fault, "Replace it by a load or an sgen at each end", end)
    _warn_of_scaled_machines(model.net, devices[is_machine & (devices.table == "sgen")])
    injection = sum_by(devices.node[~is_machine], devices.power[~is_machine], grid.node_count)
    # Away from the machines the network's own balance counts, which includes DC links and the like.
    balance = grid.voltage * np.conj(grid.admittance @ grid.voltage)
    return np.where(mask_of(terminal, grid.node_count), injection, balance)


def _warn_of_scaled_machines(net: Any, machines: Devices) -> None:
    rows = net["sgen"].loc[machines.index]
    stated = ((rows.p_mw + 1j * rows.q_mvar) * rows.scaling).to_numpy(dtype=complex)
    actual = machines.power * net["sn_mva"]
    if (differs := ~np.isclose(actual, stated, rtol=1e-6)).any():
        warn(
            f"sgen {listing(machines.index[differs])}: in the power flow these machines give "
            f"{listing(actual[differs].round(4))} MVA, which is not what their table says. pandapower applies the "
            "voltage dependence of the loads at a bus to its sgens too. Take the internal voltages from these powers."
        )
