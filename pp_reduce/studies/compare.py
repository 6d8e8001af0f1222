"""Set the solutions of the full and the reduced net side by side."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

_CURRENTS = ["ikss", "ip", "ith"]


@dataclass(frozen=True, eq=False)
class Solution:
    """One solved net, in terms that every simulator shares."""

    voltage: pd.DataFrame  # vm_pu and va_degree, by bus or by (bus, phase)
    flow: pd.Series  # complex MVA into the first terminal, by (table, index)
    loss: pd.Series  # MW, by (table, index)
    slack: pd.Series  # complex MVA, by (table, index)
    cost: float = np.nan  # of an OPF
    faults: pd.DataFrame | None = None  # ikss_ka, ip_ka and ith_ka, by (fault, bus). They are then all that counts


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The errors of a reduced net against the full one.

    Attributes
    ----------
    max_vm_error_pu, max_va_error_degree : float
        The largest errors of voltage magnitude and angle at surviving buses.
    max_mapped_vm_error_pu : float
        The largest difference in magnitude between any original bus and the bus that represents it. It is an error
        only if ``clustered``. Otherwise it is the voltage drop to removed buses, which ``expand`` recovers.
    clustered : bool
        Whether a step chose its buses to stand for the removed ones, as the error-bounded reductions do.
    max_flow_error_mva : float
        The largest error of complex power on a surviving branch.
    loss_error_mw : float
        The losses of the surviving branches, reduced minus full. The losses of removed branches are part of the
        equivalents, and an error in them shows at the slacks.
    slack_error_mva : float
        The largest error of complex power at a slack.
    buses : DataFrame
        Both voltages and their errors for each surviving bus, and each phase in a multiphase study.
    mapped_buses : DataFrame
        The same for every original bus, against its ``representative``.
    branches : DataFrame
        Both flows and their error for each surviving branch.
    cost_gap : float or None
        In an OPF study: reduced minus full cost, relative to the full cost.
    max_dispatch_error_mw : float or None
        In an OPF study: the largest difference in dispatch. Equal costs can allow different optima.
    dispatch : DataFrame or None
        In an OPF study: both dispatches.
    violations : DataFrame or None
        In an OPF study: the limits that the reduced dispatch breaks in the full net.
    faults : DataFrame or None
        In a short-circuit study: both nets' ``ikss``, ``ip`` and ``ith`` and their relative errors, for each kind of
        fault and each surviving bus. The figures of a power flow are then NaN.
    fault_errors : DataFrame or None
        The largest of those errors, by kind of fault.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
    >>> result.compare().buses.index.tolist()
    [0, 17]
    """

    max_vm_error_pu: float
    max_va_error_degree: float
    max_mapped_vm_error_pu: float
    max_flow_error_mva: float
    loss_error_mw: float
    slack_error_mva: float
    buses: pd.DataFrame
    mapped_buses: pd.DataFrame
    branches: pd.DataFrame
    cost_gap: float | None = field(default=None, kw_only=True)
    max_dispatch_error_mw: float | None = field(default=None, kw_only=True)
    dispatch: pd.DataFrame | None = field(default=None, kw_only=True)
    violations: pd.DataFrame | None = field(default=None, kw_only=True)
    faults: pd.DataFrame | None = field(default=None, kw_only=True)
    clustered: bool = field(default=False, kw_only=True)

    @property
    def fault_errors(self) -> pd.DataFrame | None:
        """See the class."""
        if self.faults is None:
            return None
        errors = self.faults[[f"{current}_error" for current in _CURRENTS]].set_axis(_CURRENTS, axis=1)
        return errors.abs().groupby("fault", sort=False).max()

    def to_dict(self) -> dict[str, Any]:
        """The single figures by name, with the number of violations in an OPF study.

        Returns
        -------
        Numbers by the name of their attribute.

        Examples
        --------
        >>> import pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
        >>> result.compare().to_dict()["slack_error_mva"] < 1e-6
        True
        """
        if (errors := self.fault_errors) is not None:
            return {f"{name}_{kind}_error": float(error) for (kind, name), error in errors.stack().dropna().items()}
        figures: dict[str, Any] = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        if self.violations is not None:
            figures["violations"] = len(self.violations)
        return figures

    def _errors(self) -> dict[str, Any]:
        return {name: value for name, value in self.to_dict().items() if self.clustered or "mapped" not in name}

    def __repr__(self) -> str:
        lines = [f"  {name:<24}{value:.3g}" for name, value in self._errors().items()]
        return "\n".join(["Reduced net against full net", *lines])

    def _repr_html_(self) -> str:
        return pd.Series(self._errors(), name="value").to_frame().to_html(float_format="{:.3g}".format)


def compare_solutions(full: Solution, reduced: Solution, bus_map: pd.Series) -> Comparison:
    """Compare by label. An adapter never gives a new element the label of a removed one."""
    if full.faults is not None and reduced.faults is not None:
        return _compare_faults(full.faults, reduced.faults, bus_map.dropna().unique())
    bus_map = bus_map.dropna()
    full = replace(full, voltage=full.voltage[full.voltage.index.get_level_values(0).isin(bus_map.index)])
    points = full.voltage.index
    buses = points.get_level_values(0)
    representative = bus_map.loc[buses].to_numpy(buses.dtype if buses.dtype.kind == "i" else None)
    targets: Any = representative
    if points.nlevels > 1:
        targets = pd.MultiIndex.from_arrays([representative, points.get_level_values(1)])
    seen = reduced.voltage.reindex(targets).set_axis(points)
    mapped = pd.DataFrame(
        {
            "representative": representative,
            "vm_full_pu": full.voltage.vm_pu,
            "vm_reduced_pu": seen.vm_pu,
            "vm_error_pu": seen.vm_pu - full.voltage.vm_pu,
            "va_full_degree": full.voltage.va_degree,
            "va_reduced_degree": seen.va_degree,
            "va_error_degree": (seen.va_degree - full.voltage.va_degree + 180) % 360 - 180,
        },
        index=points,
    )
    survives = buses == representative
    # A bus that has lost or gained its supply must not hide behind a NaN.
    one_sided = survives & (mapped.va_full_degree.isna() != mapped.va_reduced_degree.isna())
    mapped.loc[one_sided, ["vm_error_pu", "va_error_degree"]] = np.inf
    surviving = mapped[survives].drop(columns="representative")

    shared = full.flow.index.intersection(reduced.flow.index)
    before, after = full.flow.loc[shared].to_numpy(), reduced.flow.loc[shared].to_numpy()
    branches = pd.DataFrame(
        {
            "p_full_mw": before.real,
            "p_reduced_mw": after.real,
            "q_full_mvar": before.imag,
            "q_reduced_mvar": after.imag,
            "error_mva": np.abs(after - before),
        },
        index=shared,
    )
    return Comparison(
        max_vm_error_pu=largest(surviving.vm_error_pu),
        max_va_error_degree=largest(surviving.va_error_degree),
        max_mapped_vm_error_pu=largest(mapped.vm_error_pu),
        max_flow_error_mva=largest(branches.error_mva),
        loss_error_mw=float((reduced.loss - full.loss).sum()),
        slack_error_mva=largest(reduced.slack - full.slack),
        buses=surviving,
        mapped_buses=mapped,
        branches=branches,
    )


def _compare_faults(full: pd.DataFrame, reduced: pd.DataFrame, buses: Any) -> Comparison:
    full = full[full.index.get_level_values("bus").isin(buses) & full.index.isin(reduced.index)]
    columns: dict[str, pd.Series] = {}
    for current in _CURRENTS:
        before, after = full[f"{current}_ka"], reduced[f"{current}_ka"].reindex(full.index)
        # Without a path to earth, an earth fault draws only round-off.
        error = (after - before) / before.abs().clip(lower=1e-6 * full.ikss_ka.groupby("bus").transform("max"))
        error = error.mask(before.isna() != after.isna(), np.inf)
        columns |= {f"{current}_full_ka": before, f"{current}_reduced_ka": after, f"{current}_error": error}
    nan, nothing = np.nan, pd.DataFrame()
    return Comparison(nan, nan, nan, nan, nan, nan, nothing, nothing, nothing, faults=pd.DataFrame(columns))


def largest(errors: pd.Series) -> float:
    return float(np.nanmax(np.abs(errors.to_numpy()), initial=0.0))
