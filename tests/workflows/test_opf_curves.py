"""Reactive capability curves in an AC OPF. The curve here allows 20 Mvar at 0 MW, 11 at 25 MW and 2 at 50 MW."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from markets import add_line, two_buses
from nets import frame
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import pp_reduce as ppr


def with_curve(table, **columns):
    """The unit stands beside a load of 60 MW, and the slack pays 5 for each Mvar that it gives less."""
    net = two_buses(sn_mva=7.0)
    net.poly_cost["cq1_eur_per_mvar"] = 5.0
    add_line(net, 1, pp.create_bus(net, 380.0), 1.0, np.nan)
    pp.create_load(net, 2, 60.0)
    getattr(pp, f"create_{table}")(net, 2, 25.0, **columns)
    points = {"p_mw": [0.0, 50.0], "q_min_mvar": [-20.0, -2.0], "q_max_mvar": [20.0, 2.0]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    net[table]["id_q_capability_characteristic"], net[table]["curve_style"] = 0, "straightLineYValues"
    net[table]["reactive_capability_curve"] = True
    create_q_capability_characteristics_object(net)
    return net


def dispatched(table):
    return with_curve(table, controllable=True, min_p_mw=0.0, max_p_mw=50.0, min_q_mvar=-99.0, max_q_mvar=99.0)


def mvar_of_unit(run):
    return pytest.approx(-run.dispatch["ext_grid", "q_mvar"][0].to_numpy(), abs=0.05)


@pytest.mark.parametrize("table", ["gen", "sgen"])
def test_a_profile_of_reactive_bounds_does_not_lift_the_curve(table):
    with pytest.warns(RuntimeWarning, match=rf"{table} \[0\]: a capability curve sets the reactive bounds"):
        run = ppr.run_opf(dispatched(table), study="ac_opf", profiles={(table, "max_q_mvar"): frame(0, 99.0, 1.0)})
    assert mvar_of_unit(run) == [11, 11]


def test_the_curve_of_a_held_gen_follows_its_power():
    net = with_curve("gen", controllable=False, vm_pu=1.0, min_q_mvar=-99.0, max_q_mvar=99.0)
    net.ext_grid["controllable"] = True
    assert mvar_of_unit(ppr.run_opf(net, study="ac_opf", profiles={("gen", "p_mw"): frame(0, 0.0, 50.0)})) == [20, 2]


@pytest.mark.parametrize("reduction", [None, ppr.RadialReduction(), ppr.CongestionReduction()], ids=repr)
@pytest.mark.parametrize(
    ("column", "values", "expected"), [("p_mw", (0.0, 50.0), [15, 2]), ("q_mvar", (-40.0, 3.0), [-11, 3])]
)
def test_a_fixed_sgen_is_cut_to_its_curve_at_each_step(reduction, column, values, expected):
    net, profiles = with_curve("sgen", q_mvar=15.0, controllable=False), {("sgen", column): frame(0, *values)}
    if reduction is not None:
        result = reduction.apply(net, study="ac_opf", keep=[1])
        assert len(result.net.bus) == 2
        net, profiles = result.net, result.map_profiles(profiles)
    assert mvar_of_unit(ppr.run_opf(net, study="ac_opf")) == [11]
    assert mvar_of_unit(ppr.run_opf(net, study="ac_opf", profiles=profiles)) == expected


def test_a_unit_keeps_the_reactive_power_at_which_it_was_fixed():
    result = ppr.CongestionReduction(fix_generators=True).apply(dispatched("sgen"), study="ac_opf", keep=[2])
    assert not result.net.sgen.controllable.any()
    assert mvar_of_unit(ppr.run_opf(result.net, study="ac_opf")) == [11]
