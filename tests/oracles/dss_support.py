"""Small circuits, and the engine as a judge that knows nothing of pp_reduce."""

import tempfile
from collections import deque

import numpy as np
import pytest

import pp_reduce as ppr
from pp_reduce.adapters.opendss.native.engine import _release

dss = pytest.importorskip("dss")
_engines = deque()

MASTERS = {
    "ieee13": "IEEE13Nodeckt.dss",
    "ieee37": "ieee37.dss",
    "ieee123": "IEEE123Master.dss",
    "ieee390": "Master.dss",
    "k1": "Master_NoPV.dss",
    "ckt7": "Master_ckt7.dss",
    "eulv": "Master.dss",
    "ckt5": "Master_ckt5.dss",
    "j1": "Master_withPV.dss",
    "ieee8500": "Master.dss",
}

TRUNK = """
Clear
New Circuit.demo basekv=12.47 pu=1.03 bus1=Src
New LineCode.oh nphases=3 units=km rmatrix=[.29|.1 .3|.09 .1 .29] xmatrix=[.66|.31 .64|.26 .24 .65]
~ cmatrix=[9|-2 10|-1 -3 9]
New LineCode.one nphases=1 units=km rmatrix=[.8] xmatrix=[.85] cmatrix=[6]
New LoadShape.day npts=6 interval=4 mult=[.4 .7 1 .9 1.1 .5]
New LoadShape.sun npts=6 interval=4 mult=[0 .5 1 .6 .1 0]
New Line.a bus1=src bus2=A linecode=oh length=1 units=km
New Line.b bus1=a bus2=b linecode=oh length=1.5 units=km
New Line.c bus1=b bus2=c linecode=oh length=1 units=km
New Line.d bus1=c bus2=d linecode=oh length=2 units=km
New Line.e bus1=b.2 bus2=e.2 linecode=one length=1 units=km
New Load.a bus1=a kv=12.47 kw=400 pf=.95 daily=day
New Load.c bus1=c kv=12.47 conn=delta kw=500 kvar=200 daily=day
New Load.d bus1=d.3 phases=1 kv=7.2 kw=150 pf=.9 model=2 daily=day
New Load.e bus1=e.2 phases=1 kv=7.2 kw=120 pf=.9 model=5
"""
BASES = "\nSet VoltageBases=[115 12.47 7.2 4.16 .48 .208]\nCalcVoltageBases\n"


def saved(folder, text, name="Master.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def feeder_of(folder, more="", trunk=TRUNK):
    return ppr.read(saved(folder, trunk + more + BASES))


def fresh_engine():
    """A context that nothing has used. It serves until a few more are made."""
    if len(_engines) > 4:
        _release(_engines.popleft(), tempfile.mkdtemp())
    _engines.append(dss.DSS.NewContext())
    return _engines[-1]


def _solve(engine, command):
    engine(command)
    if any(generator.Model == 3 for generator in engine.ActiveCircuit.Generators):
        engine.YMatrix.SystemYChanged = True  # Else the engine breaks the balance of power after a change of mode.
    engine("Solve")
    assert engine.ActiveCircuit.Solution.Converged
    return engine.ActiveCircuit


def _solved(path):
    engine = fresh_engine()
    engine.DataPath = str(path.parent)  # for the logs of AutoAdd
    engine.Text.Command = f'Redirect "{path}"'
    if engine.ActiveCircuit.Solution.Mode:
        engine("Set Mode=Snapshot")
    engine.YMatrix.SystemYChanged = True  # A script's own solutions may have left a stale matrix.
    _solve(engine, "Set Tolerance=1e-8 MaxIterations=500 MaxControlIter=500")
    return engine


def compiled(path, *commands):
    """The circuit of a file, solved at 1e-8 and again after each command."""
    engine = _solved(path)
    for command in commands:
        _solve(engine, command)
    return engine.ActiveCircuit


def studied(path, other="Set LoadMult=0.6", quantity="AllBusVmagPu"):
    """By node: the voltage at the base case, after the other command, and over a day in six steps, without LIGHT."""
    engine = _solved(path)
    circuit, rows = engine.ActiveCircuit, []
    restored = f"LoadMult={circuit.Solution.LoadMult} ControlMode=Static" if other == LIGHT else ""
    for command in (None, other, f"Set Mode=Daily Number=1 StepSize=4h {restored}", *[""] * 5):
        rows.append(getattr(circuit if command is None else _solve(engine, command), quantity))
    assert np.isfinite(rows).all()
    return dict(zip(circuit.AllNodeNames, np.array(rows).T, strict=True))


def differences(full, found):
    """The largest, in each of the three cases of `studied`."""
    largest = np.max([abs(full[node] - values) for node, values in found.items()], axis=0)
    return largest[0], largest[1], largest[2:].max()


def errors(result, folder, other="Set LoadMult=0.6"):
    return differences(studied(result.net.source, other), studied(written(result.net, folder), other))


def magnitudes(path, *commands):
    circuit = compiled(path, *commands)
    return dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))


def written(feeder, folder):
    ppr.write(feeder, folder / "reduced.dss")
    return folder / "reduced.dss"


def error(result, folder, *commands):
    """The largest difference in per unit between the user's own file and the reduced one."""
    full, reduced = magnitudes(result.net.source, *commands), magnitudes(written(result.net, folder), *commands)
    return max(abs(full[node] - value) for node, value in reduced.items())


def daily_error(result, folder):
    return errors(result, folder, "")[2]


def reduced(feeder, keep, **settings):
    return ppr.InversionReduction(**settings).apply(feeder, keep=keep)


LIGHT = "Set ControlMode=Off LoadMult=0.6"
