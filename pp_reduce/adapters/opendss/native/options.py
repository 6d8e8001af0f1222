"""What a reduced script does with each option of ``Set``."""

from __future__ import annotations

from collections.abc import Mapping

from .engine import Engine
from .syntax import quoted

#: Solving changes these, so they get the values that the script left. The first resets some of the others.
RESTORED = (
    "mode stepsize number hour sec year controlmode loadmodel loadmult genmult pricesignal frequency maxiterations "
    "maxcontroliter"
)
#: These act on equivalents as on their origins, or on nothing that is solved. The user's commands are repeated.
REPEATED = (
    "time h tolerance miniterations algorithm %growth defaultdaily defaultyearly pricecurve ldcurve loadshapeclass "
    "basefrequency defaultbasefrequency voltagebases earthmodel longlinecorrection cktmodel linetypes allowduplicates "
    "allocationfactors cfactors numallociterations random %mean %stddev harmonics neglectloady normvminpu normvmaxpu "
    "emergvminpu emergvmaxpu %normal seasonrating seasonsignal genkw genpf capkvar addtype ueweight lossweight ueregs "
    "lossregs zonelock trapezoidal sampleenergymeters reduceoption keepload zmag eventlogdefault processtime "
    "totaltime steptime numcpus numcores numactors actorprogress numanodes markercode nodewidth daisysize "
    "markswitches switchmarkercode marktransformers transmarkercode transmarkersize markcapacitors capmarkercode "
    "capmarkersize markregulators regmarkercode regmarkersize markpvsystems pvmarkercode pvmarkersize markstorage "
    "storemarkercode storemarkersize markfuses fusemarkercode fusemarkersize markreclosers reclosermarkercode "
    "reclosermarkersize markrelays relaymarkercode relaymarkersize"
)
#: These select something for later commands, which a reduced script does not have.
SELECTING = "type element class object circuit terminal bus keeplist autobuslist"
#: These make the engine write files or start threads, and are left out in reading.
PASSED_OVER = (
    "datapath editor tracecontrol demandinterval diverbose casename log recorder overloadreport voltexceptionreport "
    "showexport querylog registryupdate dssvisualizationtool showreports activeactor cpu parallel concatenatereports"
)
DECIDED = frozenset(f"{RESTORED} {REPEATED} {SELECTING} {PASSED_OVER}".split())
#: The modes for which equivalents hold.
POWER_FLOW_MODES = ("snap", "daily", "yearly", "dutycycle", "time", "peakday")


def left_by_script(engine: Engine) -> dict[str, str]:
    """The options to restore. An engine in a mode that is no power flow is put in snapshot mode first."""
    if engine.option("mode").lower() not in POWER_FLOW_MODES:
        engine.run("Set Mode=Snapshot")
    return {name: engine.option(name) for name in RESTORED.split()}


def restore_options(wanted: Mapping[str, str], engine: Engine) -> list[str]:
    """Give an engine these options, and return the commands that did it."""
    commands = []
    for name, value in wanted.items():
        if engine.option(name) != value:
            commands.append(f"Set {name}={quoted(value)}")
            engine.run(commands[-1])
    return commands
