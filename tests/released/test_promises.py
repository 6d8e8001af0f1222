"""What a release offered and stored keeps working. `store.py` made the files, with that release installed."""

import gzip
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from judge import assert_same_table, solved, voltage_error, voltages
from released import surface

import pp_reduce as ppr

RELEASE = Path(__file__).parent / "ae66bbb"


def released(part):
    lines = map(json.loads, (RELEASE / "surface.jsonl").read_text().splitlines())
    return {key: value for kind, key, value in lines if kind == part}


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(gzip.decompress((RELEASE / "objects.pickle.gz").read_bytes()))


def test_names_and_signatures():
    now = surface.signatures()
    for name, parameters in released("signatures").items():
        assert name in now, name
        if parameters is not None:
            assert [one for one in now[name] if one in parameters] == parameters, name
            added = [one for one in now[name] if one not in parameters]
            assert all(kind == "KEYWORD_ONLY" and default is not None for _, kind, default in added), name


def test_flags():
    now = surface.flags(released("flags"))
    assert all(set(flags) <= set(now[command]) for command, flags in released("flags").items())


@pytest.mark.parametrize(("command", "keys"), released("json_keys").items(), ids=released("json_keys"))
def test_json_keys(command, keys):
    assert set(keys) <= set(surface.json_keys(command))


def test_a_pickle_opens_in_a_process_that_has_imported_nothing():
    code = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1]))['results']['rei'].study)"
    command = [sys.executable, "-c", code, RELEASE / "objects.pickle.gz"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "ac\n"


def test_a_pickled_chain_and_feeder(stored):
    steps = [ppr.RadialReduction(), ppr.KronReduction(max_degree=3), ppr.WardReduction(kind="extended")]
    assert stored["chain"] == ppr.Chain(steps)
    assert ppr.InversionReduction().apply(stored["feeder"], ["b"]).net.buses == ["sourcebus", "b"]


@pytest.mark.parametrize(
    "name", ["inverters", "edited", "jumper", "rei", "clusters", "dc_opf", "three_phase", "feeder"]
)
def test_a_pickled_result_works_and_can_be_stored_anew(name, stored, tmp_path):
    bus_map, injector_map, comparison = stored["expected"][name]
    ppr.write(stored["results"][name], tmp_path / "again.ppr")
    for result in (stored["results"][name], ppr.read(tmp_path / "again.ppr")):
        assert result.bus_map.equals(bus_map)
        assert_same_table(result.injector_map, injector_map)
        np.testing.assert_allclose(result.compare().buses.vm_reduced_pu, comparison.buses.vm_reduced_pu, atol=1e-7)
        assert len(result.expand() if name == "feeder" else result.expand().bus) >= len(bus_map)


def test_pickled_edits_and_controllers_still_act(stored):
    edited, inverters = stored["results"]["edited"], stored["results"]["inverters"]
    expanded = edited.expand()
    assert (expanded.load.scaling == 1.5).all()
    assert (voltages(expanded) - voltages(solved(expanded))).abs().max() < 1e-4
    assert inverters.run_timeseries(expand=True, compare=True).max_vm_error_pu < 1e-6


def test_a_result_in_format_1():
    result = ppr.read(Path(__file__).parent / "result_format_1.ppr")
    assert voltage_error(result.expand(), result.net) < 1e-6
    assert result.run_timeseries(compare=True).max_vm_error_pu < 1e-6
