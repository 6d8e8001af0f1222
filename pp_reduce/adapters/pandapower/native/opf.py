"""The matrices that pandapower builds for an OPF."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import auxiliary
from pandapower.pypower import idx_gen

from ....core.grid import NONE, Array, Columns
from ....studies.study import Study
from .network import Network
from .schema import CLIPS_FIXED_SGENS, Net
from .solver import build_matrices, defaults_of, explained, quiet_pandapower
from .tables import copy_net, flags, numbers

_NO_BOUND_MW = 1e9


def with_opf_matrices(net: Net, study: Study) -> Any:
    """A scratch copy that holds the matrices which pandapower's OPF would solve. The costs are left out."""
    work, dc = copy_net(net, scratch=True), study is Study.DC_OPF
    work.poly_cost, work.pwl_cost = net.poly_cost.iloc[:0], net.pwl_cost.iloc[:0]
    with explained(work, "", dc), quiet_pandapower():  # the OPF itself repeats what is logged here
        if dc:
            auxiliary._init_rundcopp_options(work, **defaults_of(pp.rundcopp))
        else:
            auxiliary._init_runopp_options(work, **defaults_of(pp.runopp))
        ppc, ppci = build_matrices(work)
    work._ppc = {**ppc, "internal": ppci["internal"]}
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
    lowest: Array  # injected active power in per unit
    highest: Array

    @classmethod
    def of(cls, matrices: Net, network: Network) -> Variables:
        gen, tables, indices = matrices._ppc["gen"], [], []
        for kind in matrices._gen_order:
            table = kind.removesuffix("_controllable")
            indices.append(matrices[table].index[matrices._is_elements[kind]])
            tables.append(np.full(len(indices[-1]), table, dtype=object))
        bounds = gen[:, [idx_gen.PMIN, idx_gen.PMAX]].clip(-_NO_BOUND_MW, _NO_BOUND_MW).T / network.base_mva
        found = cls(np.concatenate(tables), np.concatenate(indices), network.nodes_of(gen[:, idx_gen.GEN_BUS]), *bounds)
        # The source inside an xward gives no active power.
        return found[(found.node != NONE) & (found.table != "xward")]
