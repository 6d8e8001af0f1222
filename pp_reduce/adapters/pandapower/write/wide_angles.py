"""Give the equivalent branches that span a wide angle that angle as their phase shift.

In the outside, power crosses many branches with a small angle each, between generators that hold the voltage. One
branch across the sum of those angles is near its limit of 90 degrees: it answers a change too weakly, and a generator
outage leaves it without a solution. With the shift it works at an angle of zero, and wards take over its flow.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....core.grid import Array, sum_by
from ....core.selection import Form
from ..native.options import of_study
from ..native.schema import UNLIMITED_MVA
from ..read.reading import Reading
from ..record import Layout
from .branches import BranchRows, trafo_columns

_WIDE_DEGREES = 30


def with_shifts_across_wide_angles(
    reading: Reading, layout: Layout, branches: Sequence[BranchRows]
) -> tuple[list[BranchRows], Array, list[str]]:
    """The branches, the constant power by port that keeps the base case, and a note."""
    equivalent, injection = layout.equivalent, np.zeros(layout.pieces.port_count, dtype=complex)
    if not (equivalent.selection.shunts.any() and of_study(reading.net, reading.study)["calculate_voltage_angles"]):
        return list(branches), injection, []
    voltage = equivalent.voltage[layout.pieces.port_node]
    suits = equivalent.is_supported() & (equivalent.piece_form < Form.ADMITTANCE)
    # An impedance beside a transformer only holds what is not reciprocal in it.
    shifted = {pair for new in branches if new.table == "trafo" for pair in _port_pairs(new)}
    written, count = [], 0
    for new in branches:
        lead = np.angle(voltage[new.pairs.first] / voltage[new.pairs.second] / np.exp(new.log_ratio))
        is_wide = suits[new.pairs.piece] & (np.abs(lead) > np.deg2rad(_WIDE_DEGREES))
        if new.table != "trafo":
            is_wide &= [pair not in shifted for pair in _port_pairs(new)]
        if new.table == "line" or not is_wide.any():
            written.append(new)
            continue
        wide = new[is_wide]
        turned = _turned(layout, wide, lead[is_wide], reading.network.base_mva)
        ends = wide.pairs.ends
        drawn = voltage[ends] * np.conj(turned.currents(voltage) - wide.currents(voltage))
        injection += sum_by(ends, drawn, len(injection))
        written += [new[~is_wide], turned]
        count += len(wide.pairs)
    note = (
        f"{count} equivalent branches span more than {_WIDE_DEGREES} degrees. Each is a trafo with that angle as its "
        "shift, so that it answers a change as the outside does. The wards hold its flow at the base case."
    )
    return [new for new in written if len(new.pairs)], injection, [note] if count else []


def _port_pairs(new: BranchRows) -> list[tuple[int, int]]:
    return list(zip(new.pairs.first.tolist(), new.pairs.second.tolist(), strict=True))


def _turned(layout: Layout, wide: BranchRows, lead: Array, base_mva: float) -> BranchRows:
    series, ratio = (wide.forward + wide.backward) / 2, wide.log_ratio + 1j * lead
    columns = trafo_columns(layout, wide.pairs, UNLIMITED_MVA / base_mva / series, ratio, UNLIMITED_MVA)
    return BranchRows("trafo", wide.pairs, columns, series, series, ratio)
