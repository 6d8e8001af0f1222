"""Random scripts, whose properties come from the engine's own lists."""

import re
from functools import cache

from dss_support import BASES, TRUNK, fresh_engine

LIBRARY = """
New LoadShape.pq npts=6 interval=4 mult=[.2 .5 1 1 .7 .3] qmult=[1 .9 0 .1 .8 1]
New LoadShape.kw npts=6 interval=4 mult=[50 120 300 260 0 60] useactual=yes
New LoadShape.kva npts=6 interval=4 mult=[50 120 300 260 180 60] qmult=[40 0 90 -30 0 20] useactual=yes
New LoadShape.timed npts=4 interval=0 hour=[0 7 15 24] mult=[.3 1 .2 .8] qmult=[1 .2 .9 .4]
New LoadShape.hours npts=4 interval=0 hour=[0 7 15 24] mult=[.3 1 .2 .8]
New LoadShape.cycle npts=6 interval=4 mult=[-.5 -.5 0 .6 .8 0]
New TShape.heat npts=6 interval=4 temp=[10 20 45 60 30 15]
New PriceShape.price npts=6 interval=4 price=[10 20 45 60 30 15]
New GrowthShape.grow npts=2 year=[1 3] mult=[1.1 1.05]
New XYCurve.eff npts=4 xarray=[.1 .4 1 80] yarray=[.86 .93 .97 .7]
New XYCurve.vv npts=4 xarray=[.5 .95 1.08 1.5] yarray=[.6 .6 -.6 -.6]
New XYCurve.vw npts=4 xarray=[.5 1 1.15 1.5] yarray=[1 1 0 0]
New Transformer.t buses=[c lv] conns=[delta wye] kvs=[12.47 .48] kvas=[1500 1500] xhl=4
New Line.lv bus1=lv bus2=lv2 linecode=oh length=.004 units=km
"""
SHAPES = ["day", "sun", "pq", "kw", "kva", "timed", "hours"]
#: Values for the properties whose default does not suggest another.
VALUES = {
    **dict.fromkeys(["daily", "yearly", "duty"], SHAPES),
    **dict.fromkeys(["tdaily", "tyearly", "tduty"], ("heat",)),
    **dict.fromkeys(["effcurve", "p-tcurve"], ("eff",)),
    **dict.fromkeys(["vvc_curve1", "wattvar_curve", "wattpf_curve"], ("vv",)),
    **dict.fromkeys(["voltwatt_curve", "voltwattch_curve"], ("vw",)),
    **dict.fromkeys(
        ["kw", "kva", "xfkva", "pmpp", "kwrated", "kvarmax", "kvarmaxabs"],
        (
            60,
            150,
            300,
        ),
    ),
    **dict.fromkeys(
        ["%pminnovars", "%pminkvarmax", "%cutin", "%cutout", "%stored"],
        (
            10,
            40,
            70,
        ),
    ),
    **dict.fromkeys(
        ["dispvalue", "dischargetrigger", "chargetrigger"],
        (
            0.4,
            0.8,
            30,
        ),
    ),
    "pf": [0.85, -0.9, 1],
    "kvar": [0, 40, -60],
    "kwh": [20000],
    "mva": [0.2],
    "vminpu": [0.7, 1.02],
    "vmaxpu": [1.0, 1.2],
    "vpu": [1.01],
    "rneut": [0, 20],
    "basefreq": [50],
    "growth": ["grow"],
    "cvrcurve": ["pq"],
    "spectrum": ["default"],
    "zipv": ["[.5 .2 .3 .1 .3 .6 .4]"],
    "%effcharge": [80],
    "%effdischarge": [80],
    "state": ["charging", "discharging"],
    "load.model": range(1, 9),
    "generator.model": [1, 2, 3, 4, 5, 7],
    "model": [1, 2],
    "load.status": ["fixed", "exempt"],
    "status": ["fixed"],
    "generator.dispmode": ["loadlevel", "price"],
    "dispmode": ["follow daily=cycle", "external", "loadlevel", "price"],
    "mode": ["voltvar", "voltwatt", "dynamicreaccurr", "wattvar"],
    "combimode": ["vv_vw", "vv_drc"],
    "hysteresis_offset": [-0.01],
    "voltage_curvex_ref": ["avg"],
    "voltwattyaxis": ["pavailablepu", "pctpmpppu", "kvaratingpu"],
    "rateofchangemode": ["lpf", "risefall"],
    "refreactivepower": ["varmax"],
    "monvoltagecalc": ["max", "min", 2],
    "monbus": ["[a.1] monbusesvbase=[7200]"],
    "deltaq_factor": [0.2],
    "deltap_factor": [0.2],
    "controlmodel": [1],
    "interpolation": ["edge"],
    "interval": [3],
    "sinterval": [7200],
    "minterval": [300],
    "action": ["normalize"],
}
# The place is drawn by itself. The others name files or programs, or would leave a shape without its points.
NOT_DRAWN = re.compile(
    "phases|bus1|conn|kv|like|.*list|.*file|user.*|shaft.*|dyna(dll|data|miceq)|dynout|debugtrace|safemode|%idlingkvar"
    "|vv_refreactivepower|monbusesvbase|npts|.?mult|hour|memorymapping"
    "|controlmode"  # For an inverter that forms the grid, the engine reads unset memory.
)
PLACES = [
    *(f"bus1={bus} kv=12.47" for bus in "bcd"),
    "bus1=b kv=12.47 conn=delta",
    "bus1=c.1.2 phases=1 kv=12.47 conn=delta",
    "bus1=c.1.3 phases=2 kv=12.47",
    "bus1=e.2 phases=1 kv=7.2",
    "bus1=lv2 kv=.48",
    "bus1=lv2.1 phases=1 kv=.277",
]
SIZES = {
    "Load": "kw=200 zipv=[.3 .3 .4 .2 .3 .5 .5]",
    "Generator": "kw=200",
    "PVSystem": "pmpp=200 kva=240",
    "Storage": "kwrated=100 kva=120 kwhrated=900 %stored=60",
}
HISTORY = [
    "Solve",
    "Solve\nSet ControlMode=Off",
    "Solve\nBatchEdit InvControl..* enabled=no",
    "Solve Mode=Daily Number=3 StepSize=4h",
    "Solve Mode=Yearly Number=2 StepSize=4h\nSet Mode=Snapshot",
    "Set Mode=PeakDay",
    "Set LoadMult=0.8",
    "Set GenMult=0.5",
    "Set Year=2 %Growth=10",
    "Set Algorithm=Newton",
    "Set LoadModel=Admittance",
    "Set PriceCurve=price",
    "Set PriceSignal=50",
    "Set DefaultDaily=day",
    "Set AllocationFactors=0.8",
    "Set CktModel=Positive",
    "Set VoltageBases=[12.47]\nCalcVoltageBases",
    # Without a solution before, the engine reads unset memory for an open load.
    "Solve\nOpen {device} 1",
    "Solve\nOpen {device} 1 1",
    "Disable {device}",
    "Open Line.e 2",
    "New {device}_twin like=x0 {place}",
    "Set AllowDuplicates=yes\nNew Load.c bus1=b kv=12.47 kw=80",
    "BatchEdit Load..* pf=0.92",
    "SetLoadAndGenKV",
    "{meter}\nAllocateLoads",
    "{meter}\nRemove Line.e KeepLoad=yes",
    "{meter}\nRemove Line.d KeepLoad=yes",
    "{meter}\nSet ReduceOption=Laterals\nReduce",
    "{meter}\nSet ReduceOption=Default\nReduce",
    "{meter}\nSet ReduceOption=Shortlines Zmag=0.7\nReduce",
    "New Capacitor.k bus1=b kv=12.47 kvar=300\n"
    "New CapControl.k capacitor=k element=Line.b type=voltage ptratio=60 on=110 off=122\nSolve\nSet ControlMode=Off",
]


@cache
def choices(kind):
    """By property of a class: the values to draw from."""
    engine = fresh_engine()
    engine(f"New Circuit.lists\nNew PVSystem.for_controls\nNew {kind}.x" + " npts=1 mult=[1]" * (kind == "LoadShape"))
    element, found = engine.ActiveCircuit.ActiveDSSElement, {}
    for name in map(str.lower, element.AllPropertyNames):
        if not NOT_DRAWN.fullmatch(name):
            given = VALUES.get(f"{kind.lower()}.{name}", VALUES.get(name))
            found[name] = list(given or _other_than(element.Properties(name).Val))
    return found


def _other_than(default):
    if default in ("Yes", "No"):
        return ["no" if default == "Yes" else "yes"]
    return [f"{float(default) * 2 or 2:g}", f"{float(default) // 2 or 1:g}"]


def _properties(random, kind, most):
    values = choices(kind)
    names = random.sample(sorted(values), random.randint(0, most))
    # Few properties change a power flow, so these come more often.
    names += [
        name for name in ("pf", "model", "daily", "state", "interpolation") if name in values and random.random() < 0.4
    ]
    return " ".join(f"{name}={random.choice(values[name])}" for name in names)


def random_case(random):
    """A script, the buses to keep, and whether to aggregate."""
    lines = [TRUNK, LIBRARY]
    for shape in random.sample(SHAPES, random.randint(0, 2)):
        lines.append(f"Edit LoadShape.{shape} {_properties(random, 'LoadShape', 2)}")
    kinds = [random.choice(sorted(SIZES)) for _ in range(random.randint(1, 4))]
    places = [random.choice(PLACES) for _ in kinds]
    for count, (kind, place) in enumerate(zip(kinds, places, strict=True)):
        lines.append(f"New {kind}.x{count} {place} {SIZES[kind]} {_properties(random, kind, 6)}")
    # The engine crashes on a control that lists a disabled inverter.
    if "PVSystem" in kinds and "enabled=no" not in "".join(lines) and random.random() < 0.5:
        lines.append(
            f"New InvControl.x derlist=[PVSystem.x{kinds.index('PVSystem')}] mode=voltvar vvc_curve1=vv "
            f"voltwatt_curve=vw wattvar_curve=vv {_properties(random, 'InvControl', 3)}"
        )
    lines += [BASES, "Set MaxIterations=100 MaxControlIter=500"]
    steps = random.sample(HISTORY, random.randint(0, 3))
    meter = "New EnergyMeter.m Line.a 1 peakcurrent=[90 90 90]\nSolve"
    # Once an element is disabled, the engine crashes on SetLoadAndGenKV.
    steps = [step for step in steps if step != "SetLoadAndGenKV" or "enabled=no" not in "".join(lines)]
    for step in sorted(steps, key=lambda step: step != "SetLoadAndGenKV"):
        lines.append(step.format(device=f"{kinds[0]}.x0", place=places[0], meter=meter))
        meter = "Solve" if "{meter}" in step else meter
    keep = random.sample(["a", "b", "c", "d", "e", "lv", "lv2"], random.randint(1, 3))
    return "\n".join(lines) + "\n", keep, random.random() < 0.7
