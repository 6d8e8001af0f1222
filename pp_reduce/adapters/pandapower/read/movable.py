"""Tell which controllers can follow their devices to other buses."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.control.controller.DERController import DERController
from pandapower.timeseries import DFData
from pandas.api.types import is_numeric_dtype

from ....core.grid import NONE
from ....core.selection import Form, Selection, Shunts
from ....errors import row_error
from ....studies.profiles import Profiles
from ....studies.study import Study
from ..native.q_models import encode
from ..native.schema import Net, power_columns
from .controllers import is_opaque, named_controllers


class MovableControls:
    """The ``ConstControl``s of powers and the ``DERController``s of a net whose behaviour is known in full.

    Attributes
    ----------
    constant, inverters
        The controllers by index, in the order in which they act.
    plain
        Likewise the ``ConstControl``s of any column. Those that are not of a power stay with their rows.
    others
        The indices of all other controllers in service.
    obstacles
        By index of each other ``DERController``: what keeps it from moving.
    """

    def __init__(self, net: Net, study: Study, supplied_buses: pd.Index) -> None:
        self.net = net
        in_service = net.controller[net.controller.in_service.astype(bool)]
        working = in_service[~in_service.index.isin(named_controllers(net))] if len(in_service) else in_service
        turn = np.lexsort((working.order.to_numpy(dtype=float), [np.min(level) for level in working.level]))
        controllers = dict(working["object"].iloc[turn])
        self.plain = {index: one for index, one in controllers.items() if self._is_plain_profile(one)}
        self.others = [index for index in in_service.index if index not in self.plain]
        self.constant = {
            index: one
            for index, one in self.plain.items()
            if study is not Study.THREE_PHASE and one.variable in power_columns(one.element)
        }
        found = {index: one for index, one in controllers.items() if isinstance(one, DERController)}
        obstacles = {index: self._obstacle(one, supplied_buses) for index, one in found.items() if study is Study.AC}
        self.inverters = {index: found[index] for index, obstacle in obstacles.items() if not obstacle}
        # One controller takes over, so it cannot act in turns, nor twice on one device.
        rows = [(one.element, row) for one in self.inverters.values() for row in indices_of(one)]
        if len({str(working.level[index]) for index in self.inverters}) > 1:
            obstacles |= dict.fromkeys(self.inverters, "the DERControllers act on different levels")
        elif len(set(rows)) < len(rows):
            obstacles |= dict.fromkeys(self.inverters, "a device is under two DERControllers")
        self.obstacles = {index: obstacle for index, obstacle in obstacles.items() if obstacle}
        self.inverters = {index: one for index, one in self.inverters.items() if index not in self.obstacles}
        self.indices = {*self.constant, *self.inverters}
        self.inverter_rows = rows_by_table(self.inverters.values())

    def _knows_rows(self, controller: Any) -> bool:
        index = pd.Index(indices_of(controller))
        return index.is_unique and index.isin(self.net[controller.element].index).all()

    def _is_plain_profile(self, controller: Any) -> bool:
        return (
            type(controller) is ConstControl
            and isinstance(self.net.get(controller.element), pd.DataFrame)
            and self._knows_rows(controller)
            and reads_frame(controller.data_source, controller.profile_name, len(indices_of(controller)))
            and not is_opaque(controller)
            and _scales_as_stated(controller)
        )

    def _obstacle(self, controller: Any, supplied_buses: pd.Index) -> str:
        """Why the behaviour of a ``DERController`` is not known in full, if it is not."""
        if type(controller) is not DERController:
            return "it is a subclass of DERController"
        if controller.element not in ("sgen", "load", "storage") or not self._knows_rows(controller):
            return "it does not name each of its rows of sgen, load or storage once"
        index, source = indices_of(controller), controller.data_source
        if not np.array_equal(self.net[controller.element].bus.loc[index], controller.bus):
            return "a device has changed its bus since the controller was made"
        if not np.isin(controller.bus, supplied_buses).all():
            return "one of its devices has no supply"
        if not (np.asarray(controller.sn_mva, dtype=float) > 0).all():
            return "a device had no sn_mva when the controller was made"
        if np.size(controller.saturate_sn_mva) not in (1, len(index)):
            return "its saturate_sn_mva does not fit its devices"
        if controller.q_profile is not None:
            return "it has a q_profile"
        if source is not None and not reads_frame(source, controller.p_profile, len(index)):
            return "its data_source is no DFData with the columns of p_profile"
        unknown = [name for name in ("q_model", "pqv_area") if encode(getattr(controller, name)) is None]
        unknown = [name for name in unknown if getattr(controller, name) is not None]
        return f"its {unknown[0]} is not one of pandapower's own, or holds more than numbers" if unknown else ""

    def objections(self, proposal: Selection) -> dict[int, str]:
        """An admittance follows no profile, and back-substitution knows no REI network and no removed generator."""
        if not self.indices:
            return {}
        devices, partition = proposal.grid.devices, proposal.partition
        lost = partition.host[devices.bus] == NONE
        needed = np.zeros(len(devices), dtype=bool)
        if (proposal.form == Form.ADMITTANCE).any():
            needed |= lost & device_mask(devices, rows_by_table(self.constant.values()))
        if not can_back_substitute(proposal):
            needed |= proposal.removed[devices.bus] & device_mask(devices, self.inverter_rows)
        return {
            int(bus): f"the controller of {table} {index} cannot follow it into this kind of equivalent"
            for table, index, bus in zip(devices.table[needed], devices.index[needed], devices.bus[needed], strict=True)
        }

    def profiles(self, powers_only: bool = True) -> Profiles:
        """What the ``ConstControl``s write, at the steps that all of them have."""
        frames: dict[tuple[str, str], list[pd.DataFrame]] = {}
        for one in (self.constant if powers_only else self.plain).values():
            frame = profile_of(one, one.profile_name, one.scale_factor)
            frames.setdefault((one.element, one.variable), []).append(frame)
        joined = {
            key: parts[0] if len(parts) == 1 else pd.concat(parts, axis=1, join="inner")
            for key, parts in frames.items()
        }
        for key, frame in joined.items():
            if not frame.columns.is_unique:
                joined[key] = frame.loc[:, ~frame.columns.duplicated(keep="last")]
        return on_common_steps(joined)


def _scales_as_stated(controller: Any) -> bool:
    """Beside a column of text, pandapower leaves out the ``scale_factor``."""
    return bool(np.all(controller.scale_factor == 1)) or all(map(is_numeric_dtype, controller.data_source.df.dtypes))


def can_back_substitute(selection: Selection) -> bool:
    is_changed = (selection.form >= Form.ADMITTANCE) | (selection.shunts == Shunts.POWER)
    return not len(selection.replaced_regulators) and not is_changed.any()


def on_common_steps(frames: dict[Any, pd.DataFrame]) -> dict[Any, pd.DataFrame]:
    """A step that one profile lacks fails in the full net too, so only the common ones count."""
    if not frames:
        return frames
    steps = next(iter(frames.values())).index
    for key, frame in frames.items():
        steps = steps if steps.equals(frame.index) else steps.intersection(frame.index, sort=False)
        if not len(steps):
            remedy = "Give all data sources the same index"
            raise row_error(key[0], frame.columns, f"the profile of {key[1]} shares no step with the others", remedy)
    return {key: frame if frame.index.equals(steps) else frame.loc[steps] for key, frame in frames.items()}


def indices_of(controller: Any) -> list[int]:
    return np.atleast_1d(controller.element_index).tolist()


def profile_of(controller: Any, names: Any, scale: Any) -> pd.DataFrame:
    """The columns that a controller reads, scaled, and labelled with the elements that it writes them to."""
    source, index = controller.data_source.df, indices_of(controller)
    names = _names(names) * (len(index) if len(_names(names)) == 1 else 1)
    frame = source if names == source.columns.tolist() else source[names]
    return (frame if np.all(scale == 1) else frame * scale).set_axis(index, axis=1, copy=False)


def available_power(controller: Any) -> pd.DataFrame:
    """The active power in MW that a ``DERController`` with a data source lets its devices give."""
    scale = controller.profile_scale * controller.pq_simultaneity_factor
    return profile_of(
        controller, controller.p_profile, scale * (1 if controller.ts_absolute else np.asarray(controller.sn_mva))
    )


def device_mask(devices: Any, rows: dict[str, list[int]]) -> Any:
    mask = np.zeros(len(devices), dtype=bool)
    for table, index in rows.items():
        mask |= (devices.table == table) & np.isin(devices.index, index)
    return mask


def rows_by_table(controllers: Iterable[Any]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for controller in controllers:
        rows.setdefault(controller.element, []).extend(indices_of(controller))
    return rows


def _names(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list | np.ndarray | pd.Index | pd.Series | range) else [names]


def reads_frame(source: Any, names: Any, count: int) -> bool:
    if type(source) is not DFData or names is None or not source.df.columns.is_unique:
        return False
    return len(_names(names)) in (1, count) and all(name in source.df.columns for name in _names(names))
