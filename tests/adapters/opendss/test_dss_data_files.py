"""Data files give the points that the engine itself reads from them."""

import re
import warnings

import pytest
from dss_support import fresh_engine, saved

import pp_reduce as ppr

SHAPE = "LoadShape.x npts=4 mult=(file={})"


def points(script, definition):
    engine = fresh_engine()
    engine(script)
    engine(f"Edit {definition.split()[0]}")
    element = engine.ActiveCircuit.ActiveDSSElement
    wanted = {"NPts", "Mult", "QMult", "Hour", "Temp", "XArray", "YArray"} & set(element.AllPropertyNames)
    return {name: element.Properties(name).Val for name in wanted}


@pytest.mark.parametrize(
    ("definition", "data", "warning"),
    [
        (SHAPE, "1\n2\n3\n4\nthe end\n", None),
        (SHAPE, "1\n\n3\n4\n", r"line \[2\] lacks a value"),
        (SHAPE, "! measured\n1\n2\n3\n4\n", r"line \[1\] lacks a value"),
        (SHAPE, "1\n2\n3\n\n", "ends after 3 of the 4"),
        (SHAPE, "1\r\n2\r\n3\r\n\r\n", r"line \[4\] lacks a value"),
        (SHAPE, "1\n2\n3\n4", "overlooks the last value"),
        (SHAPE, "0,5\n0,7\n1\n0,2\n", "two columns"),
        ("LoadShape.x mult=(file={})", "1\n2\n", "Give npts before"),
        ("LoadShape.x npts=3 mult=(file={} col=2 header=yes)", "a,b\n1,2\n3\n4,,5\n", r"line \[3, 4\]"),
        ("LoadShape.x npts=2 interval=0 pqcsvfile={}", "1,2,3\n4,5\ntotal,7,3\n", r"line \[2\]"),
        ("TShape.x npts=3 csvfile={}", "20\n\n30\nunit: C\n", r"line \[2\]"),
        ("XYCurve.x npts=2 csvfile={}", "1 2\n3\t4\nend\n", None),
    ],
)
def test_the_engine_reads_the_same(definition, data, warning, tmp_path):
    script = f"New Circuit.c\nNew {definition.format(saved(tmp_path, data, 'data.csv'))}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        feeder = ppr.read(saved(tmp_path, script))
    assert points(feeder.script, definition) == points(script, definition)
    said = " ".join(str(one.message) for one in caught)
    assert re.search(warning, said) if warning else not said


@pytest.mark.parametrize("definition", ["XYCurve.x csvfile=data.csv", "LoadShape.x csvfile=data.csv npts=2"])
def test_points_without_a_count_are_refused_where_the_engine_would_crash(definition, tmp_path):
    saved(tmp_path, "1,2\n3,4\n", "data.csv")
    with pytest.raises(ppr.FileError, match="Give npts before"):
        ppr.read(saved(tmp_path, f"New Circuit.c\nNew {definition}"))
