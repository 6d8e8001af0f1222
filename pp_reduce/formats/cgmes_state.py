"""What pypowsybl would miss of a CGMES model: solved steps, idle equipment, inverters and the response of loads."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator

from ..errors import listing
from .cgmes_objects import Attributes, Objects, with_values

_INVERTER = "PowerElectronicsConnection"
_NO_BOUNDS = {"minP": "-1e10", "maxP": "1e10"}
#: By class: without these attributes, pypowsybl leaves out a device or its powers and says nothing.
_REQUIRED = {
    _INVERTER: _NO_BOUNDS,
    "ExternalNetworkInjection": _NO_BOUNDS,
    "SynchronousMachine": {"operatingMode": "generator"},
}
_STEPS = (
    ("SvTapStep.TapChanger", "SvTapStep.position", "TapChanger.step"),
    ("SvShuntCompensatorSections.ShuntCompensator", "SvShuntCompensatorSections.sections", "ShuntCompensator.sections"),
)


def mender(objects: Objects, taps: str, notes: list[str]) -> Callable[[bytes], bytes]:
    """Return what turns the text of a profile into one that pypowsybl reads whole."""
    changes: dict[str, Attributes] = defaultdict(dict)
    _set_steps(objects, taps, changes, notes)
    for uid in objects.kind:
        if objects.get(uid, "Switch.open") == "false" and not is_in_service(objects, uid):
            changes[uid]["Switch.open"] = "true"
    omitted = {uid: values for uid in objects.of(*_REQUIRED) if (values := _omitted(objects, uid))}

    def mended(part: bytes) -> bytes:
        part = with_values(part, changes, omitted)
        # An external injection has the powers, the reactive limits and the control of an inverter.
        return re.sub(rb"(</?\w+:)%s\b" % _INVERTER.encode(), rb"\1ExternalNetworkInjection", part)

    return mended


def _omitted(objects: Objects, uid: str) -> Attributes:
    kind = objects.kind[uid]
    required = {f"{kind}.{name}": value for name, value in _REQUIRED[kind].items()}
    required |= {f"{kind}.referencePriority": "0", "RegulatingCondEq.controlEnabled": "false"}
    return {name: value for name, value in required.items() if not objects.get(uid, name)}


def is_in_service(objects: Objects, uid: str) -> bool:
    """pypowsybl does not read this."""
    return objects.get(uid, "Equipment.inService") != "false"


def moved_steps(objects: Objects) -> list[str]:
    """The tap changers and shunts whose step in SV is not that in SSH."""
    return [device for device, _, steps in _steps(objects) if abs(steps["solved"] - steps["scheduled"]) > 0]


def _steps(objects: Objects) -> Iterator[tuple[str, str, dict[str, float]]]:
    """Each device, the attribute of its step in SSH, and both its steps."""
    for owner, solved, scheduled in _STEPS:
        for uid in objects.of(owner.partition(".")[0]):
            device = objects.get(uid, owner)
            yield (
                device,
                scheduled,
                {"solved": objects.number(uid, solved), "scheduled": objects.number(device, scheduled)},
            )


def _set_steps(objects: Objects, taps: str, changes: dict[str, Attributes], notes: list[str]) -> None:
    """pypowsybl takes the steps of the SSH profile, which are those before the power flow."""
    between = []
    for device, attribute, steps in _steps(objects):
        if math.isfinite(steps[taps]) and steps[taps] != steps["scheduled"]:
            changes[device][attribute] = str(round(steps[taps]))
        if steps[taps] % 1 > 0:
            between.append(objects.name(device))
    if between:
        notes.append(f"tap changer or shunt {listing(between)}: it stands between two steps, and gets the nearer.")
    if moved := [objects.name(device) for device in moved_steps(objects)]:
        remark = 'it has the solved step of SV. taps="scheduled" takes that of SSH'
        if taps == "scheduled":
            remark = "it has the step of SSH, and SV gives another"
        notes.append(f"tap changer or shunt {listing(moved)}: {remark}.")


def voltage_shares(objects: Objects, load: str) -> tuple[dict[str, float], bool]:
    """The shares of constant impedance and current in a load's powers, and whether they are exact."""
    response, is_exact = objects.get(load, "EnergyConsumer.LoadResponse"), True
    shares: dict[str, float] = {}
    for power in "pq" if response else "":
        prefix = f"LoadResponseCharacteristic.{power}"
        if objects.get(response, "LoadResponseCharacteristic.exponentModel") == "true":
            # The parabola that has the slope and the curvature of V**n at 1 pu.
            n = objects.number(response, f"{prefix}VoltageExponent", 0)
            impedance, current, total = n * (n - 1) / 2, n * (2 - n), 1.0
            is_exact &= n in (0, 1, 2)
        else:
            kinds = ("Impedance", "Current", "Power")
            impedance, current, constant = (objects.number(response, f"{prefix}Constant{kind}", 0) for kind in kinds)
            total = impedance + current + constant or 1.0
        shares |= {f"{power}_constant_impedance": impedance / total, f"{power}_constant_current": current / total}
    return shares, is_exact
