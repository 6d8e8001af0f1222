"""The properties of a device that an equivalent reproduces. Any other keeps its bus, unless it has its default."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

from .engine import Engine, defaults


@dataclass(frozen=True)
class Decisions:
    """The properties of one class, as names between blanks.

    Attributes
    ----------
    copied
        An equivalent gets the same value. In this order none undoes another.
    derived
        They give the place or the size, which an equivalent gets from its share.
    inert
        They do not change a power flow: they serve reports, harmonics, dynamics or random draws.
    unsupported
        Their effect is not reproduced. A property that is in no list is treated alike.
    only
        The values that are reproduced, where not all are.
    """

    copied: str
    derived: str
    inert: str
    unsupported: str = ""
    only: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


_COMMON = "model vminpu vmaxpu daily yearly duty class spectrum basefreq"
_PLACE = "phases bus1 conn kv enabled like"
_INVERTER = f"{_COMMON} %cutin %cutout effcurve varfollowinverter wattpriority pfpriority %pminnovars %pminkvarmax"
_INVERTER_SIZE = f"{_PLACE} pf kvar kva kvarmax kvarmaxabs"
_INVERTER_INERT = "%r %x debugtrace kvdc kp pitol safevoltage safemode amplimit amplimitgain"
_OWN_MODEL = "usermodel userdata dynamiceq dynout balanced"

DECISIONS = {
    "load": Decisions(
        copied=f"{_COMMON} vlowpu status growth cvrwatts cvrvars cvrcurve zipv",
        derived=f"{_PLACE} kw pf kvar kva xfkva allocationfactor kwh kwhdays cfactor",
        inert="vminnorm vminemerg %mean %stddev numcust relweight %seriesrl puxharm xrharm",
        unsupported="rneut xneut",
        only={"model": tuple("12345678")},
    ),
    "generator": Decisions(
        copied=f"{_COMMON} status dispmode dispvalue forceon dutystart",
        derived=f"{_PLACE} kw pf kvar kva mva",
        inert="vpu maxkvar minkvar pvfactor xd xdp xdpp xrdp h d debugtrace fuelkwh %fuel %reserve refuel",
        unsupported=f"{_OWN_MODEL} shaftmodel shaftdata usefuel",
        only={"model": tuple("12457")},
    ),
    "pvsystem": Decisions(
        copied=f"{_INVERTER} irradiance %pmpp temperature p-tcurve tdaily tyearly tduty dutystart limitcurrent",
        derived=f"{_INVERTER_SIZE} pmpp",
        inert=_INVERTER_INERT,
        unsupported=f"{_OWN_MODEL} controlmode",
        only={"model": ("1",)},
    ),
    "storage": Decisions(
        copied=f"{_INVERTER} limitcurrent %kwrated %stored %reserve %effcharge %effdischarge %idlingkw %discharge "
        "%charge dispmode dischargetrigger chargetrigger timechargetrig state",
        derived=f"{_INVERTER_SIZE} kw kwrated kwhrated kwhstored",
        inert=f"{_INVERTER_INERT} %idlingkvar",
        unsupported=f"{_OWN_MODEL} controlmode dynadll dynadata",
        only={"model": ("1",)},
    ),
    "invcontrol": Decisions(
        copied="mode combimode vvc_curve1 voltwatt_curve voltwattch_curve voltwattyaxis refreactivepower deltaq_factor "
        "deltap_factor voltagechangetolerance varchangetolerance activepchangetolerance monvoltagecalc eventlog",
        derived="derlist pvsystemlist enabled like",
        # Most of these belong to modes in which no inverter moves.
        inert="avgwindowlen dbvmin dbvmax argralowv argrahiv dynreacavgwindowlen lpftau risefalllimit monbusesvbase "
        "wattpf_curve wattvar_curve vv_refreactivepower vsetpoint basefreq",
        unsupported="hysteresis_offset voltage_curvex_ref rateofchangemode monbus controlmodel",
        only={"monvoltagecalc": ("avg", "max", "min")},
    ),
    "loadshape": Decisions(
        copied="interpolation",
        derived="npts interval sinterval minterval hour mult pmult qmult useactual csvfile sngfile dblfile pqcsvfile "
        "action pbase qbase pmax qmax memorymapping like",
        inert="mean stddev",
    ),
}


def unsupported_setting(engine: Engine, table: str, harmless: tuple[str, ...] = ()) -> str:
    """``name=value`` for a property of the active object whose effect is not reproduced, or nothing."""
    decided = DECISIONS[table]
    for name, allowed in decided.only.items():
        if (value := engine.get(name)).lower() not in allowed:
            return f"{name}={value}"
    for name, usual in _doubtful(table).items():
        if name not in harmless and (value := engine.get(name)) != usual:
            return f"{name}={value}"
    return ""


@cache
def _doubtful(table: str) -> dict[str, str]:
    decided = DECISIONS[table]
    known = f"{decided.copied} {decided.derived} {decided.inert}".split()
    return {name: value for name, value in defaults(table).items() if name not in known}
