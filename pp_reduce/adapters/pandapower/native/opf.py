"""The matrices that pandapower builds for an OPF."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import auxiliary
from pandapower.pypower import idx_bus, idx_cost, idx_gen
from pandapower.results import _extract_results, init_results

from ....core.grid import Array, Columns
from ....core.opf.problem import Costs, Optimum, Segments
from ....errors import ConvergenceError, InputError
from ....studies.study import Study
from .network import Network
from .schema import CLIPS_FIXED_SGENS, Net
from .solver import build_matrices, defaults_of, explained, quiet_pandapower, quietly
from .tables import copy_net, flags, numbers

_NO_BOUND_MW = 1e9


def with_opf_matrices(net: Net, study: Study, costs: bool = False) -> Net:
    """A scratch copy that holds the matrices which pandapower's OPF would solve, by default without its costs."""
    work, dc = copy_net(net, scratch=True), study is Study.DC_OPF
    if not costs:
        work.poly_cost, work.pwl_cost = net.poly_cost.iloc[:0], net.pwl_cost.iloc[:0]
    with explained(work, "", dc), quiet_pandapower():  # the OPF itself repeats what is logged here
        if dc:
            auxiliary._init_rundcopp_options(work, **defaults_of(pp.rundcopp))
        else:
            auxiliary._init_runopp_options(work, **defaults_of(pp.runopp))
        ppc, ppci = build_matrices(work)
    work._ppc = {**ppc, "internal": ppci["internal"], "gencost": ppci["gencost"]}
    return work


def costs_of(matrices: Net, dc: bool) -> Costs:
    """The costs in the matrices, for powers in per unit."""
    rows, count, base = matrices._ppc["gencost"], len(matrices._ppc["gen"]), matrices.sn_mva
    rows, polynomial, lines = rows[:count] if dc else rows, np.zeros((3, 2 * count)), [np.empty((3, 0))]
    terms, is_polynomial = rows[:, idx_cost.NCOST].astype(int), rows[:, idx_cost.MODEL] == idx_cost.POLYNOMIAL
    for degree in range(3):
        chosen = np.flatnonzero(is_polynomial & (terms > degree))
        polynomial[degree, chosen] = rows[chosen, idx_cost.COST + terms[chosen] - 1 - degree] * base**degree
    for variable in np.flatnonzero(~is_polynomial):
        power, cost = rows[variable, idx_cost.COST :][: 2 * terms[variable]].reshape(-1, 2).T
        slope = np.diff(cost) / np.diff(power)
        intercept = cost[:-1] - slope * power[:-1]
        if len(slope) == 1:
            polynomial[:2, variable] = intercept[0], slope[0] * base
        else:
            lines.append(np.array([np.full(len(slope), variable), slope * base, intercept]))
    variable, slope, intercept = np.hstack(lines)
    return Costs(polynomial, Segments(variable.astype(int), slope, intercept))


def with_optimum(net: Net, study: Study, optimum: Optimum) -> Net:
    """A copy of the net with the result tables that pandapower's OPF would fill for this answer."""
    work, solved, dc = with_opf_matrices(net, study), copy_net(net), study is Study.DC_OPF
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
    solved.update({name: value for name, value in work.items() if name.startswith("res_")}, OPF_converged=True)
    return solved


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
    work.sgen = net.sgen.assign(
        **{name: clipped(net.sgen, name, numbers(net.sgen, name)) for name in ("p_mw", "q_mvar")}
    )
    return work


@dataclass(frozen=True, eq=False)
class Variables(Columns):
    """The rows of the OPF's generator matrix. A DC link is two rows of ``gen``, under indices that the net lacks."""

    table: Array
    index: Array
    node: Array
    lowest: Array  # injected power in per unit, with the reactive one as the imaginary part
    highest: Array

    @classmethod
    def of(cls, matrices: Net, network: Network) -> Variables:
        gen, tables, indices = matrices._ppc["gen"], [], []
        for kind in matrices._gen_order:
            table = kind.removesuffix("_controllable")
            indices.append(matrices[table].index[matrices._is_elements[kind]])
            tables.append(np.full(len(indices[-1]), table, dtype=object))
        bounds = gen[:, [idx_gen.PMIN, idx_gen.PMAX, idx_gen.QMIN, idx_gen.QMAX]].clip(-_NO_BOUND_MW, _NO_BOUND_MW).T
        lowest, highest = (bounds[:2] + 1j * bounds[2:]) / network.base_mva
        return cls(
            np.concatenate(tables), np.concatenate(indices), network.nodes_of(gen[:, idx_gen.GEN_BUS]), lowest, highest
        )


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
