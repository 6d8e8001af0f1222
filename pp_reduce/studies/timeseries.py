"""The outcome of a time series, for every simulator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimeseriesRun:
    """The voltages of a time series.

    Attributes
    ----------
    vm_pu : DataFrame
        A row for each step, and a column for each bus. A feeder labels its steps by hour, and has a column for each
        bus and phase.
    va_degree : DataFrame or None
        The angles, for a pandapower net.
    seconds : float
        How long the steps took.
    vm_full_pu, full_seconds
        The same for the full net, or None if it was not run.
    slack_p_mw, slack_q_mvar : DataFrame or None
        From ``solver="batch"``: the power of each ``ext_grid``.
    inverter_p_mw, inverter_q_mvar : DataFrame or None
        From ``solver="batch"``: the power of each device under a ``DERController``, by its original table and index.
    losses_mw : Series or None
        From ``solver="batch"``, where it solves the removed part: the losses of all branches of the full net.

    Examples
    --------
    >>> import pandas as pd, pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
    >>> profiles = {("load", "p_mw"): pd.DataFrame({10: [0.05, 0.2]})}
    >>> result.with_profiles(profiles).run_timeseries(compare=True).max_vm_error_pu < 1e-3
    True
    """

    vm_pu: pd.DataFrame
    seconds: float
    va_degree: pd.DataFrame | None = None
    vm_full_pu: pd.DataFrame | None = None
    full_seconds: float | None = None
    slack_p_mw: pd.DataFrame | None = None
    slack_q_mvar: pd.DataFrame | None = None
    inverter_p_mw: pd.DataFrame | None = None
    inverter_q_mvar: pd.DataFrame | None = None
    losses_mw: pd.Series | None = None

    @property
    def max_vm_error_pu(self) -> float | None:
        """The largest difference from the full net, if that was run."""
        if self.vm_full_pu is None:
            return None
        return float(np.nanmax((self.vm_pu - self.vm_full_pu).abs().to_numpy(), initial=0))

    def __repr__(self) -> str:
        text = f"TimeseriesRun: {len(self.vm_pu)} steps of {self.vm_pu.shape[1]} voltages in {self.seconds:.3g} s"
        if self.full_seconds is None:
            return text
        return f"{text}; full net {self.full_seconds:.3g} s, largest error {self.max_vm_error_pu:.2g} pu"
