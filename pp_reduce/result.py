"""The result of a reduction."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pandapower import pandapowerNet
from pandapower.timeseries import OutputWriter

from . import migrations, stored_result
from .adapters import Net, bus_numbers
from .adapters.base import Model, ReducedNet, needed_buses
from .core.grid import NONE, incidence
from .core.selection import Form, Selection
from .errors import listing, row_error, warn
from .studies.compare import Comparison
from .studies.profiles import Profiles
from .studies.scenario_input import own_scenarios
from .studies.screening import DispatchClusters
from .studies.study import Study, StudyName
from .studies.timeseries import TimeseriesRun

_REASONS_SHOWN = 3
_FILL_IN = "The reduced net has more branches than the full one, and may solve more slowly."


class Parts(NamedTuple):
    """What a result is made of."""

    model: Model
    selection: Selection
    reduced: ReducedNet


class ReductionResult:
    """A reduced net and how it relates to the full one. `Reduction.apply` returns it.

    Every member speaks of the original net, also after a chain. The result holds its own copy of that net.
    `write` stores it in a ``.ppr`` file, and it can be pickled.

    Examples
    --------
    >>> import pandapower.networks as pn, pp_reduce as ppr
    >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
    >>> result.net.bus.index.tolist(), int(result.bus_map[16])
    ([0, 17], 17)
    """

    def __init__(self, model: Model, selection: Selection) -> None:
        self._model = model
        self._selection = selection
        self._reduced = model.write(selection)

    @property
    def net(self) -> Net:
        """The reduced net. Survivors keep their index, name, geodata and user columns."""
        return self._reduced.net

    @property
    def study(self) -> StudyName:
        """The study for which the net is equivalent."""
        return self._model.study.value

    @cached_property
    def bus_map(self) -> pd.Series:
        """The surviving bus that represents each original bus: the electrically nearest, or its cluster's.

        A bus that went through ``drop_islands`` has none.
        """
        labels, target = self._selection.grid.buses, self._selection.representative
        buses = pd.Series(labels[target], pd.Index(labels, name="bus"), name="representative")
        return buses.convert_dtypes().mask(target == NONE) if (target == NONE).any() else buses

    @cached_property
    def branch_map(self) -> pd.DataFrame:
        """Where each original branch went.

        Columns ``table`` and ``index`` name the branch. Its ``fate`` is ``"kept"``, ``"merged"`` into the branch
        ``new_table`` and ``new_index``, ``"absorbed"`` into shunts or a mesh of equivalents, or ``"dropped"``
        because it carried no current. In an OPF study, ``limit`` says what became of its limit.
        """
        return self._reduced.branch_map()

    @cached_property
    def injector_map(self) -> pd.DataFrame:
        """Where each original device went, with one row for each place that received a part of it.

        Columns ``table`` and ``index`` name the device, and ``new_table``, ``new_index`` and ``bus`` the place.
        ``weight`` is the complex share of its power. Its ``fate`` is ``"kept"``, ``"moved"`` with its index,
        ``"split"``, ``"aggregated"``, ``"absorbed"`` into the admittances, or ``"dropped"``.
        """
        return self._reduced.injector_map()

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The power weight matrix W as a sparse table: surviving buses by original buses.

        Power ``s`` injected at the original buses arrives as ``W @ s``. A multiphase study labels both axes by bus
        and phase. Buses without supply are left out. ``weights.sparse.to_coo()`` gives the SciPy matrix.
        """
        equivalent, labels = self._reduced.equivalent, self._model.point_labels()
        labels = labels[~np.isin(self._model.grid.points.bus, self._selection.grid.dropped)]
        if equivalent is None:  # power arrives whole at the bus of its zone
            row, zones = pd.factorize(self.bus_map[labels].astype(int), sort=True)
            matrix = incidence(row, np.arange(len(labels)), (len(zones), len(labels)))
            return pd.DataFrame.sparse.from_spmatrix(matrix, index=zones.rename("bus"), columns=labels)
        points, removed = equivalent.grid.points, self._selection.removed
        alive, added = np.flatnonzero(~removed[points.bus]), self._reduced.new_buses
        row_of_node = np.full(len(equivalent.voltage), NONE)
        row_of_node[points.node[alive[::-1]]] = np.arange(len(alive))[::-1]
        row_of_node[list(added)] = len(alive) + np.arange(len(added))

        shares = equivalent.weights(points.node)
        node = equivalent.outlet_node[shares.row]
        # Of several surviving buses on one node, power arrives at the port's, or at the one that represents its origin.
        size = len(equivalent.voltage)
        bus = np.r_[equivalent.pieces.port_bus, np.full(size, NONE)][shares.row]
        bus = np.where(bus == NONE, self._selection.representative[points.bus[shares.col]], bus)
        row = pd.Index((points.bus * size + points.node)[alive]).get_indexer(bus * size + node)
        row = np.where(row == NONE, row_of_node[node], row)
        matrix = sp.csc_matrix((shares.data, (row, shares.col)), shape=(len(alive) + len(added), len(points)))
        index = labels[alive].append(pd.Index(added.values(), name="bus")) if added else labels[alive]
        return pd.DataFrame.sparse.from_spmatrix(matrix, index=index, columns=labels)

    @cached_property
    def protected(self) -> pd.Series:
        """Why each bus stayed that `keep` does not name and that could have gone otherwise."""
        selection = self._selection
        reasons = {**selection.reasons, **selection.must_stay}
        buses = [bus for bus in sorted(reasons) if not selection.kept[bus] and not selection.removed[bus]]
        index = pd.Index(selection.grid.buses[buses], name="bus")
        return pd.Series([reasons[bus] for bus in buses], index, dtype=object, name="reason")

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows of the full net that have no counterpart, such as measurements: ``table``, ``index``, ``reason``."""
        return self._reduced.dropped

    @property
    def outages(self) -> pd.DataFrame | None:
        """After a `ContingencyReduction`: the errors under each outage, with the base case first.

        Columns ``table`` and ``index`` name the element. ``voltage_error_pu`` is the largest error of complex voltage
        in the area, which is at ``worst_bus``, and ``vm_error_pu`` that of a magnitude. ``flow_error_mva`` is that of
        complex power on the monitored branches, and ``loading_error_percent`` that of a loading, at ``worst_branch``.
        ``left_out`` says why an outage has no errors.
        """
        return self._selection.outages

    @cached_property
    def monitored(self) -> pd.DataFrame | None:
        """After a `CongestionReduction` with outages: the limits after an outage that a solver must hold.

        Columns ``table`` and ``index`` name the branch, and ``outage_table`` and ``outage_index`` the one that fails.
        ``limit`` is the most MW that the branch may then carry, at the ratings in the tables of the full net. A
        ``trafo3w`` has a row for each ``side``. ``outage_share`` is below 1 if one of several circuits fails.
        """
        return self._reduced.monitored()

    @property
    def notes(self) -> tuple[str, ...]:
        """Whatever is approximate or unusual about this result, in sentences."""
        notes = (*self._selection.notes, *self._reduced.notes)
        before, after = sizes_of(self).loc["branches"]
        if after > before:
            notes += (f"{_FILL_IN} {self._against_fill_in()}",)
        return notes

    def _against_fill_in(self) -> str:
        if self._model.settings.losses != "linear":
            return 'Some belong to the buses that losses="quadratic" added.'
        if not self._model.balanced:
            return "Unequal coupling between phases takes several elements for one pair of buses."
        settings, study = self._model.settings, self._model.study
        can_thin = settings.max_impedance_pu is None and (
            study is Study.DC or (study is Study.AC and settings.holds_losses)
        )
        if isinstance(self._model.preparation, DispatchClusters):
            return "A lower max_buses lessens that."
        if self._selection.outages is not None:
            return "Wider bounds can lessen that."
        return "max_impedance_pu leaves out the weak ones." if can_thin else "Keeping more buses can lessen that."

    def compare(self) -> Comparison:
        """Solve copies of the full net and of `net` for the study, and measure the errors.

        The full net is the one that was reduced, so the effect of an edit of `net` counts as an error.

        Returns
        -------
        The errors of voltages, flows, losses and slack power.

        Examples
        --------
        >>> import pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
        >>> result.compare().max_vm_error_pu < 1e-8
        True
        """
        return replace(self._reduced.compare(self.bus_map), clustered=self._selection.is_clustered)

    def dispatch_errors(
        self, scenarios: Iterable[Net] | Mapping[Hashable, Net] | Profiles | None = None
    ) -> pd.DataFrame:
        """After a `DispatchClusterReduction` or a `ZonalReduction`: how far the reduced DC OPF is from the full one.

        Edits of `net` do not count here.

        Parameters
        ----------
        scenarios
            Profiles or nets as for the reduction, whether it was fitted to them or not. By default the net itself.

        Returns
        -------
        By scenario: ``cost_full``, ``cost_reduced`` and their relative ``cost_error``, and the mean ``price_error`` of
        the original buses. The reduced dispatch causes ``overload_mw`` in all in the full net, and its highest
        ``loading_percent`` of a limit on ``worst_branch``. ``relief_mw`` is what the added relief generators move.
        A scenario in which the reduced net has no optimum has NaN.

        Examples
        --------
        >>> import pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.DispatchClusterReduction(4).apply(pn.case30(), study="dc_opf")
        >>> bool(result.dispatch_errors().cost_error.abs().max() < 1e-6)
        True
        """
        return self._reduced.dispatch_errors(own_scenarios(scenarios))

    def expand(self, solved: Net | pd.DataFrame | None = None) -> pandapowerNet | pd.DataFrame:
        """Recover the voltages, flows and dispatch of the full net from a solution of the reduced one.

        Parameters
        ----------
        solved
            The reduced net with results. By default a copy of `net` is solved.

        Returns
        -------
        A copy of the full net with its results filled in. For a feeder, the voltages by bus and phase.

        Examples
        --------
        >>> import pandapower as pp, pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
        >>> pp.runpp(result.net)
        >>> float(result.expand(result.net).res_bus.vm_pu[32].round(4))
        0.9166
        """
        return self._reduced.expand(solved)

    def with_injections(self, other: Net) -> ReductionResult:
        """The result for a net with the same network and other injections. The same buses survive.

        Parameters
        ----------
        other
            The full net with other loads and generators. Its controllers count too, so call `with_profiles` last.

        Returns
        -------
        A new result, which is exact at that operating point.

        Examples
        --------
        >>> import pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
        >>> light = pn.case33bw()
        >>> light.load["scaling"] = 0.5
        >>> result.with_injections(light).compare().max_vm_error_pu < 1e-8
        True
        """
        model = self._model.reread(other)
        if self._model.follows_profiles() and not model.follows_profiles():
            warn("The other net has no profiles, so the new result has none. Call with_profiles on it again.")
        selection = self._selection.on(model.grid)
        needed = needed_buses(model, selection)
        for bus in np.setdiff1d(selection.replaced_regulators, self._selection.replaced_regulators):
            if selection.form[bus] < Form.WARD:
                needed[int(bus)] = "a generator controls its voltage"
        needed = needed or dict(model.objections(selection))
        if needed:
            fault = f"removed, but needed in the other net ({next(iter(needed.values()))})"
            raise row_error("bus", model.grid.buses[list(needed)], fault, "Reduce that net itself, or keep these buses")
        if len(dark := model.grid.buses[(model.grid.bus_node == NONE) & (self._model.grid.bus_node != NONE)]):
            warn(
                f"bus {listing(dark)}: no slack supplies these in the other net, so their loads are not served. "
                "To keep the island of an OPF, leave its slack in service with bounds of 0."
            )
        return ReductionResult(model, selection)

    def map_profiles(self, profiles: Profiles) -> Profiles:
        """Map profiles of the full net to the devices of `net`, through the weights.

        The weights are complex, so an active profile also gives a reactive one. In an OPF study, a step at which a
        removed limit can bind is refused.

        Parameters
        ----------
        profiles
            Tables of steps by element index, under keys such as ``("load", "p_mw")``.

        Returns
        -------
        Profiles in the same form, for the rows of `net`.

        Examples
        --------
        >>> import pandas as pd, pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
        >>> profiles = {("load", "p_mw"): pd.DataFrame({10: [0.05, 0.2]})}
        >>> sorted(result.map_profiles(profiles))
        [('load', 'p_mw'), ('load', 'q_mvar')]
        """
        return self._reduced.map_profiles(profiles)

    def with_profiles(self, profiles: Profiles) -> ReductionResult:
        """The result whose `net` follows profiles of the full net, through pandapower's ``ConstControl``.

        Parameters
        ----------
        profiles
            Tables of steps by element index, under keys such as ``("load", "p_mw")``.

        Returns
        -------
        A new result. Its `net` is written anew, so make your edits after this call.

        Examples
        --------
        >>> import pandas as pd, pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
        >>> profiles = {("load", "p_mw"): pd.DataFrame({10: [0.05, 0.2]})}
        >>> len(result.with_profiles(profiles).net.controller)
        2
        """
        if self._reduced.is_edited():
            warn(
                "result.net was edited, and with_profiles writes a new net without those edits. Call it first, and "
                "edit its net. Give a device that you add its profile by a ConstControl."
            )
        return self.with_injections(self._model.with_profiles(profiles))

    def run_timeseries(
        self,
        steps: int | Iterable[Hashable] | None = None,
        *,
        expand: bool = False,
        compare: bool = False,
        solver: str | None = None,
        buses: Iterable[int] | int | None = None,
        mode: str | None = None,
        step_seconds: float | None = None,
    ) -> TimeseriesRun:
        """Run a time series on a copy of `net`, with its controllers. Progress shows on a terminal.

        Parameters
        ----------
        steps
            The number of steps, or for pandapower their labels. By default those of the profiles, or 24 on a feeder.
        expand
            Give the voltages of the removed buses too.
        compare
            Run the full net too.
        solver
            For pandapower: ``"pandapower"`` goes step by step. ``"batch"`` solves many steps at once, with taps,
            inverters and renewed power, and gives powers and losses too. ``"power-grid-model"`` takes only plain
            profiles.
        buses
            For pandapower: give the voltages of these original buses only, removed or not.
        mode, step_seconds
            For a feeder: which shapes apply, ``"daily"``, ``"yearly"`` or ``"duty"``, and the length of a step.

        Returns
        -------
        The voltages at each step, and on request the loadings and tap positions.

        Raises
        ------
        ConvergenceError
            It names the step that failed, and its attribute ``completed`` holds the run up to there. The batch
            solver names every such step and keeps all the others, unless the net has tap controllers.

        Examples
        --------
        >>> import pandas as pd, pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
        >>> profiles = {("load", "p_mw"): pd.DataFrame({10: [0.05, 0.2]})}
        >>> result.with_profiles(profiles).run_timeseries(expand=True).vm_pu.shape
        (2, 33)
        """
        options = {"solver": solver, "buses": buses, "mode": mode, "step_seconds": step_seconds}
        given = {name: value for name, value in options.items() if value is not None}
        return self._reduced.run_timeseries(steps, expand, compare, **given)

    def expand_timeseries(
        self,
        logged: OutputWriter | Mapping[str, pd.DataFrame] | TimeseriesRun,
        buses: Iterable[int] | int | None = None,
    ) -> TimeseriesRun:
        """Recover the voltages of the original buses at every step of a pandapower time series on `net`.

        Parameters
        ----------
        logged
            The ``OutputWriter`` of the run or its ``output``, with ``res_bus.vm_pu`` and ``res_bus.va_degree``, or
            a `TimeseriesRun`.
        buses
            The buses wanted, by default all.

        Returns
        -------
        Their voltages at each logged step.

        Examples
        --------
        >>> import pandas as pd, pandapower.networks as pn, pp_reduce as ppr
        >>> result = ppr.InversionReduction().apply(pn.case33bw(), keep=[17])
        >>> profiles = {("load", "p_mw"): pd.DataFrame({10: [0.05, 0.2]})}
        >>> result = result.with_profiles(profiles)
        >>> result.expand_timeseries(result.run_timeseries(), buses=[5, 32]).vm_pu.shape
        (2, 2)
        """
        return self._reduced.expand_timeseries(logged, buses)

    def __getstate__(self) -> dict[str, Any]:
        return stored_result.to_record(*parts_of(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        record = migrations.current_record(state)
        self._model, self._selection, self._reduced = stored_result.from_record(record)

    def _remarks(self) -> list[str]:
        remarks = []
        if len(self.protected):
            names = {bus: f"number {number}" for bus, number in bus_numbers(self._model.net).items()}
            first = self.protected.head(_REASONS_SHOWN)
            shown = "; ".join(f"bus {names.get(bus, bus)}: {why}" for bus, why in first.items())
            more = "; ..." if len(self.protected) > _REASONS_SHOWN else ""
            remarks.append(f"protected: {len(self.protected)} ({shown}{more})")
        if len(self.dropped):
            counts = self.dropped["table"].value_counts(sort=False)
            remarks.append("dropped: " + ", ".join(f"{count} {table}" for table, count in counts.items()))
        return remarks + [f"note: {note}" for note in self.notes]

    def __repr__(self) -> str:
        sizes = [f"{name}: {full} -> {reduced}" for name, full, reduced in sizes_of(self).itertuples()]
        return "\n  ".join([f"ReductionResult for study={self.study!r}", *sizes, *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = "".join(f"<li>{escape(remark)}</li>" for remark in self._remarks())
        return f"<b>ReductionResult</b> for study={self.study!r}{sizes_of(self).to_html()}<ul>{remarks}</ul>"


def parts_of(result: ReductionResult) -> Parts:
    return Parts(result._model, result._selection, result._reduced)


def sizes_of(result: ReductionResult) -> pd.DataFrame:
    """The numbers of buses, branches and devices, in the columns ``full`` and ``reduced``."""
    model = result._model
    return pd.DataFrame({"full": model.sizes(model.net), "reduced": model.sizes(result.net)})


def restored(record: dict[str, Any]) -> ReductionResult:
    """The result that a stored record describes."""
    result = ReductionResult.__new__(ReductionResult)
    result.__setstate__(record)
    return result
