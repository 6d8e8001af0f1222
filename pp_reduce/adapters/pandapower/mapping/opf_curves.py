"""What reactive capability curves make of the profiles of an OPF."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ....core.grid import Array
from ....errors import listing, warn
from ....studies.profiles import Profiles
from ..native.opf import Variables
from ..native.q_curves import Q_BOUNDS, curve_bounds, curved_rows
from ..native.schema import CLIPS_FIXED_SGENS, Net
from ..native.tables import flags, numbers


def with_curves_as_bounds(net: Net, profiles: Profiles, variables: Variables) -> Profiles:
    """The reactive bounds of a dispatched device with a curve are those at the ``p_mw`` in its table."""
    profiles = dict(profiles)
    for table in ("gen", "sgen"):
        curved = curved_rows(net, table).intersection(variables.index[variables.table == table])
        if len(overruled := _named(profiles, table, Q_BOUNDS, curved)):
            warn(
                f"{table} {listing(overruled)}: a capability curve sets the reactive bounds, so their profile has no "
                "effect. Set reactive_capability_curve to False for it to count."
            )
        if len(index := _named(profiles, table, ("p_mw", *Q_BOUNDS), curved)):
            bounds = curve_bounds(net, net[table].loc[index], _by_step(net, profiles, table, "p_mw", index))
            for column, values in zip(Q_BOUNDS, bounds, strict=True):
                by_curve = pd.DataFrame(values, _steps(profiles), index)
                profiles[table, column] = with_columns(profiles, table, column, by_curve)
    return profiles


def q_within_curves(net: Net, profiles: Profiles, chosen: pd.Index) -> pd.DataFrame | None:
    """The Mvar at each step of those fixed sgens among the chosen that have a curve and a profile of their power."""
    fixed = net.sgen.index[~flags(net.sgen, "controllable")].intersection(chosen)
    index = _named(profiles, "sgen", ("p_mw", "q_mvar"), curved_rows(net, "sgen").intersection(fixed))
    if not (len(index) and CLIPS_FIXED_SGENS):
        return None
    bounds = curve_bounds(net, net.sgen.loc[index], _by_step(net, profiles, "sgen", "p_mw", index))
    stated = _by_step(net, profiles, "sgen", "q_mvar", index)
    return pd.DataFrame(np.clip(stated, *bounds), _steps(profiles), index)


def _steps(profiles: Profiles) -> pd.Index:
    return next(iter(profiles.values())).index


def _named(profiles: Profiles, table: str, columns: tuple[str, ...], rows: pd.Index) -> pd.Index:
    return rows[rows.isin([row for column in columns for row in profiles.get((table, column), ())])]


def _by_step(net: Net, profiles: Profiles, table: str, column: str, index: pd.Index) -> Array:
    frame = profiles.get((table, column), pd.DataFrame(index=_steps(profiles)))
    given = frame.reindex(columns=index).to_numpy(float)
    return np.where(np.isnan(given), numbers(net[table].loc[index], column), given)


def with_columns(profiles: Profiles, table: str, column: str, given: pd.DataFrame) -> pd.DataFrame:
    """That profile, with these columns added or replaced."""
    others = profiles.get((table, column), given).drop(columns=given.columns, errors="ignore")
    return pd.concat([others, given], axis=1)
