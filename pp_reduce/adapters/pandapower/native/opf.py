"""The matrices that pandapower builds for an OPF."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import auxiliary
from pandapower.pypower import idx_bus, idx_gen
from pandapower.results import _extract_results, init_results

from ....core.grid import NONE, Array, Columns
from ....core.opf.problem import Optimum
from ....errors import ConvergenceError, InputError
from ....studies.study import Study
from .network import Network
from .q_curves import sgens_with_curve_bounds
from .schema import CLIPS_FIXED_SGENS, Net
from .solver import build_matrices, defaults_of, explained, quiet_pandapower, quietly
from .tables import copy_net, flags, numbers

#: The tables of the two variables of a DC link.
LINK_FROM, LINK_TO = "dcline from", "dcline to"
_DRAWING = ("load", "storage", LINK_FROM, LINK_TO)


def holds_its_voltage(table: str, rows: pd.DataFrame) -> Array:
    """By row of ``gen`` or ``ext_grid``. An empty ``controllable`` has the default of its table."""
    return ~flags(rows, "controllable", table == "gen")


def with_filled_flags(net: Net) -> Net:
    """The net itself, without the empty cells in ``controllable`` over which pandapower's OPF fails."""
    for table in ("ext_grid", "gen"):
        if "controllable" in net[table] and net[table].controllable.dtype != bool:
            net[table] = net[table].assign(controllable=~holds_its_voltage(table, net[table]))
    return net


def with_opf_matrices(net: Net, study: Study, device_voltages: bool = True) -> Net:
    """A scratch copy that holds the matrices which pandapower's OPF would solve, with open bounds and without costs.

    Without ``device_voltages``, the voltage limits are those of the buses alone, and no gen is held at its power.
    """
    work, dc = with_filled_flags(copy_net(net, scratch=True)), study is Study.DC_OPF
    work.poly_cost, work.pwl_cost = net.poly_cost.iloc[:0], net.pwl_cost.iloc[:0]
    if not device_voltages:
        for column in work.gen.columns.intersection(["controllable", "min_vm_pu", "max_vm_pu"]):
            del work.gen[column]
        work.ext_grid = work.ext_grid.assign(controllable=True)
    else:  # pandapower takes the index of an ext_grid for the position of its vm_pu
        work.ext_grid = work.ext_grid.reset_index(drop=True)
    with explained(work, "", dc), quiet_pandapower():  # the OPF itself repeats what is logged here
        if dc:
            auxiliary._init_rundcopp_options(work, **defaults_of(pp.rundcopp))
        else:
            auxiliary._init_runopp_options(work, **defaults_of(pp.runopp))
        work._options.update(p_lim_default=np.inf, q_lim_default=np.inf, delta=0)
        ppc, ppci = build_matrices(work)
    work.ext_grid = work.ext_grid.set_axis(net.ext_grid.index)
    work._ppc = {**ppc, "internal": ppci["internal"]}
    return work


def with_optimum(net: Net, study: Study, optimum: Optimum) -> Net:
    """A scratch copy of the net with the result tables that pandapower's OPF would fill for this answer."""
    work, dc = with_opf_matrices(net, study, device_voltages=False), study is Study.DC_OPF
    network, ppc = Network(work, dc), work._ppc
    ppc["bus"] = np.pad(ppc["bus"], ((0, 0), (0, max(idx_bus.LAM_Q + 1 - ppc["bus"].shape[1], 0))))
    network.store_solution(ppc, optimum.voltage)
    node, power = network.nodes_of(np.arange(len(ppc["bus"]))), optimum.power * network.base_mva
    price = np.append(optimum.price, 0)[node] / network.base_mva
    ppc["bus"][:, idx_bus.LAM_P], ppc["bus"][:, idx_bus.LAM_Q] = price.real, price.imag
    ppc["gen"][:, idx_gen.PG], ppc["gen"][:, idx_gen.QG], ppc["obj"] = power.real, power.imag, optimum.cost
    with quietly():
        init_results(work, "opf")
        _extract_results(work, ppc)
        auxiliary._clean_up(work)
    return work


def clipped(sgen: pd.DataFrame, column: str, values: Array) -> Array:
    """Powers for rows of ``net.sgen``, along the last axis, as the OPF takes them: a fixed one within its bounds."""
    bounds = (
        pd.Series(numbers(sgen, f"{side}_{column}")).where(~flags(sgen, "controllable")) for side in ("min", "max")
    )
    lowest, highest = (bound.to_numpy() for bound in bounds)
    lowest, highest = np.where(lowest > highest, highest, lowest), np.where(lowest > highest, lowest, highest)
    return np.fmin(np.fmax(values, lowest), highest) + 0 * values if CLIPS_FIXED_SGENS else values


def as_opf_reads(net: Net) -> Any:
    """A scratch copy in which a power flow finds the fixed powers that the OPF would."""
    work = copy_net(net, results=True, scratch=True)
    bounded = sgens_with_curve_bounds(net)
    work.sgen = net.sgen.assign(**{name: clipped(bounded, name, numbers(bounded, name)) for name in ("p_mw", "q_mvar")})
    return work


@dataclass(frozen=True, eq=False)
class Variables(Columns):
    """The rows of the OPF's generator matrix. A DC link has one at each end."""

    table: Array
    index: Array
    node: Array
    sign: Array  # of an injection in its table
    bounds: Array  # variables by (lowest, highest) by (active, reactive): the injected power in per unit

    @classmethod
    def of(cls, matrices: Net, network: Network) -> Variables:
        gen, tables, indices = matrices._ppc["gen"], [], []
        for kind in matrices._gen_order:
            name = kind.removesuffix("_controllable")
            table, index = np.full(len(matrices[name]), name, dtype=object), matrices[name].index.to_numpy(copy=True)
            if name == "gen" and (ends := 2 * len(matrices.dcline)):  # pandapower has added these to the table
                table[-ends:], index[-ends:] = [LINK_TO, LINK_FROM] * (ends // 2), matrices.dcline.index.repeat(2)
            tables.append(table[matrices._is_elements[kind]])
            indices.append(index[matrices._is_elements[kind]])
        table = np.concatenate(tables)
        bounds = gen[:, [[idx_gen.PMIN, idx_gen.QMIN], [idx_gen.PMAX, idx_gen.QMAX]]] / network.base_mva
        sign = np.where(np.isin(table, _DRAWING), -1, 1)
        return cls(table, np.concatenate(indices), network.nodes_of(gen[:, idx_gen.GEN_BUS]), sign, bounds)

    @property
    def lowest(self) -> Array:
        """As in `Operating`."""
        return self.bounds[:, 0].T

    @property
    def highest(self) -> Array:
        return self.bounds[:, 1].T

    def find(self, tables: Array, index: Any) -> Array:
        """The variable of each of these rows, or NONE."""
        return np.array([self._rows.get(key, NONE) for key in zip(tables, index.tolist(), strict=True)], dtype=int)

    @cached_property
    def _rows(self) -> dict[tuple[str, int], int]:
        return {key: row for row, key in enumerate(zip(self.table, self.index.tolist(), strict=True))}


def solve_in_place(net: Net, study: Study, solve: Callable[[Net], object] | None) -> Net:
    """Run an OPF by this function, or by pandapower."""
    with explained(net, "The OPF did not converge.", study.is_dc):
        (solve or (pp.rundcopp if study.is_dc else pp.runopp))(net)
    if not net.OPF_converged:
        raise ConvergenceError("The OPF did not converge.")
    if (net.get("_options") or {}).get("ac") == study.is_dc:
        kind = "ac" if study.is_dc else "dc"
        raise InputError(f'solver solves the {kind.upper()} OPF. Pass study="{kind}_opf" with it.')
    return net
