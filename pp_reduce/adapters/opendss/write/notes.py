"""Sentences on whatever is approximate or unusual in a reduced feeder."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ....core.equivalent import Equivalent
from ....errors import listing, warn
from ...base import Settings
from ...verify import loading_note
from ..native.circuit import Circuit, Part
from ..native.script import solves
from ..native.state import remembers_solutions
from ..read.reading import Reading
from .devices import DeviceWriter


def state_notes(reading: Reading, surviving: Iterable[Part], held: Sequence[str]) -> list[str]:
    """``held`` names the devices whose output was fixed."""
    notes = []
    if held:
        notes.append(
            f"{listing(held)}: the power that a control left before it was switched off is fixed, also in a run "
            "over time, where the full circuit may release it."
        )
    if erratic := [part.name for part in surviving if remembers_solutions(reading.engine, part)]:
        notes.append(
            f"{listing(erratic)}: what OpenDSS injects for a device that forms the grid or has an open conductor "
            "depends on its earlier solutions, so only the base case is sure to agree."
        )
    if reading.left_mode:
        notes.append(
            f"The script ends in {reading.left_mode} mode, for which equivalents do not hold. The reduced script "
            "ends in snapshot mode."
        )
    return notes


def reversal_notes(reading: Reading) -> list[str]:
    """A regulator remembers whether its power has reversed, and no property shows or sets that."""
    controls = [part for part in reading.circuit.watchers if part.enabled and part.table == "regcontrol"]
    reversible = []
    for part in controls:
        reading.engine.select(part.name)
        if any(reading.engine.get(name).lower() in ("yes", "true") for name in ("reversible", "cogen")):
            reversible.append(part.name)
    if not reversible or not any(map(solves, reading.commands)):
        return []
    note = (
        f"{listing(reversible)}: your script's Solve may have left these in reverse mode, but the reduced script "
        "starts them in forward mode, so their taps can differ. Remove Solve from your script to start both alike."
    )
    warn(note)
    return [note]


def device_notes(settings: Settings, devices: DeviceWriter) -> list[str]:
    substitutes, notes = devices.substitutes, list(devices.stubs.notes)
    if substitutes and not isinstance(settings.voltages, str):
        notes.append("Power was moved at the given voltages, so the feeder is only as exact as they are.")
    elif substitutes and not settings.solves_base_case:
        fate = "missing" if settings.losses == "linear" else "estimated"
        notes.append(f"Power was moved at nominal voltages, so the losses of removed branches are {fate}.")
    if any(map(devices.control_of, substitutes)):
        notes.append(
            "Inverters under InvControl moved. The script shifts their curves for the base case only, and "
            "result.run_timeseries renews the shifts at each step."
        )
    if devices.has_blends:
        notes.append("Loads with many shapes on the same nodes follow one blended shape. aggregate=False avoids that.")
    remainders = {one.remainder for one in substitutes}
    if any(one in remainders and "status" not in dict(one.settings) for one in substitutes):
        notes.append(
            "Inverters with shapes moved. A small generator corrects each share, and GenMult scales it, although it "
            "does not scale an inverter. Set GenMult in the full feeder, and pass that to with_injections."
        )
    if any(one.table == "storage" for one in substitutes):
        notes.append("Storage moved. A small generator corrects each share, and does not follow its dispatch.")
    return notes


def loading_notes(equivalent: Equivalent, merged_into: Mapping[int, str]) -> list[str]:
    piece, loaded = equivalent.partition.element_piece, equivalent.loaded_pieces
    lines = sorted({line for branch, line in merged_into.items() if piece[branch] in loaded})
    return [loading_note(listing(lines), "result.run_timeseries().loading_percent")] if lines else []


def voltage_base_notes(circuit: Circuit) -> list[str]:
    if not (odd := np.flatnonzero((circuit.stated_base > 0) & (circuit.level != circuit.base))).size:
        return []
    return [
        f"The voltage base of bus {listing(circuit.buses[bus] for bus in odd)} is far from its voltage. Values and "
        "error bounds in per unit refer to that base. Add the missing level to VoltageBases."
    ]
