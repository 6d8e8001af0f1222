"""Choices of the writers that no voltage shows."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import solved
from markets import add_line, two_buses
from nets import add_trafo, feeder
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_reduce as ppr


def test_a_path_through_a_transformer_does_not_become_a_line():
    net = feeder(3, loads=[])
    add_trafo(net, 2, low := pp.create_bus(net, 10.0))
    pp.create_load(net, low, 1.0)
    result = ppr.KronReduction().apply(net, [1, low])
    assert result.net.trafo[["hv_bus", "lv_bus"]].values.tolist() == [[1, low]] and len(result.net.line) == 1
    assert not result.compare().clustered


def test_expand_refuses_the_results_that_a_failed_power_flow_left():
    result = ppr.InversionReduction().apply(feeder(4), [3])
    net = solved(result.net)
    net["converged"] = False
    with pytest.raises(ppr.InputError, match="holds no results"):
        result.expand(net)


def test_a_zonal_net_keeps_the_profiles_of_its_loads_and_lists_other_controllers():
    net, source = two_buses(100.0), DFData(pd.DataFrame({0: [1.01]}))
    pp.create_load(net, 1, 5.0)
    for table, column in (("load", "p_mw"), ("ext_grid", "vm_pu"), ("bus", "max_vm_pu")):
        ConstControl(net, table, column, [0], [0], source)
    result = ppr.ZonalReduction({0: "a", 1: "b"}).apply(net, study="dc")
    assert result.net.controller.index.tolist() == [0]
    assert result.dropped.query("table == 'controller'")["index"].tolist() == [1, 2]


@pytest.mark.parametrize(("cost", "is_fixed"), [(30.3, False), (33.0, True), (29.7, False), (27.0, True)])
def test_a_generator_is_fixed_only_if_its_cost_is_clear_of_the_price(cost, is_fixed):
    net = two_buses()
    pp.create_load(net, 1, 50.0)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=10.0), "gen", cost)
    assert ppr.CongestionReduction(fix_generators=True).apply(net, study="dc_opf").net.gen.empty == is_fixed


def test_the_bounds_of_a_surviving_device_that_is_not_dispatched_are_mapped():
    net = feeder(4)
    pp.create_sgen(net, 3, 0.1, max_p_mw=1.0)
    profiles = {("sgen", "max_p_mw"): pd.DataFrame({0: [0.5, 0.7]})}
    mapped = ppr.InversionReduction().apply(net, [3]).map_profiles(profiles)
    assert mapped["sgen", "max_p_mw"][0].tolist() == [0.5, 0.7]


def test_an_outage_that_leaves_a_resonance_has_no_factors():
    """Without line 0, the reactances of the two others cancel."""
    net = two_buses()
    add_line(net, 0, 1, 3.0, np.nan), add_line(net, 0, 1, 3.0, np.nan)
    net.line.loc[2, "x_ohm_per_km"] *= -1
    pp.create_load(net, 1, 5.0)
    with pytest.warns(RuntimeWarning, match="without a solution"):
        run = ppr.run_opf(net, outages="all")
    assert run.outages.left_out.notna().tolist() == [True, False, False]


def test_renewed_power_is_exact_on_another_base():
    net = feeder(5)
    net.sn_mva = 100.0
    reduced = ppr.InversionReduction(renew_power=True).apply(net, [4]).net
    for one in (net, reduced):
        one.load["scaling"] = 3.0
        pp.runpp(one, run_control=True)
    assert reduced.res_bus.vm_pu[4] == pytest.approx(net.res_bus.vm_pu[4], abs=1e-8)
    assert reduced.res_ext_grid.p_mw[0] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-6)


def test_each_of_two_borders_is_as_strong_as_its_tie_however_little_it_carries():
    net = two_buses(100.0)
    add_line(net, 1, pp.create_bus(net, 380.0), 1.0, 40.0)
    pp.create_loads(net, [1, 2], [50.0, 0.5])
    borders = ppr.ZonalReduction({0: "a", 1: "b", 2: "c"}).apply(net, study="dc_opf").net.trafo
    assert borders.sn_mva.tolist() == pytest.approx([100, 40])
