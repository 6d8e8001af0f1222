"""What `expand` makes of an edit to a row that several devices share."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judge import assert_same_results, solved, through_json
from nets import bundled, feeder, graph_net

import pp_reduce as ppr


def expanded(result):
    with pytest.warns(RuntimeWarning, match="scaled in proportion"):
        return result.expand()


@pytest.mark.slow
@pytest.mark.parametrize(("table", "column"), [("gen", "p_mw"), ("load", "p_mw"), ("load", "q_mvar")])
def test_an_edit_of_a_rei_device_scales_that_power_alone(table, column):
    net = bundled("case30")
    result = ppr.ReiReduction().apply(net, keep=range(8))
    result.net[table].loc[result.net[table].index[-1], column] *= 0.98
    full = expanded(result)
    for other, name in (("gen", "p_mw"), ("load", "p_mw"), ("load", "q_mvar")):
        factor = np.where((net[other].bus >= 8) & ((other, name) == (table, column)), 0.98, 1)
        np.testing.assert_allclose(full[other][name], net[other][name] * factor, rtol=1e-9)


def test_a_generator_with_a_rei_bus_of_its_own_gets_exactly_its_edit():
    net = bundled("case30")
    result = ppr.ReiReduction(separate=["gen"]).apply(net, keep=range(8))
    result.net.gen.loc[result.net.gen.name == "REI gen 2", "p_mw"] += 3.0
    assert (result.expand().gen.p_mw - net.gen.p_mw).tolist() == pytest.approx([0, 0, 3, 0, 0])


def test_where_load_and_generation_cancel_each_takes_a_part_by_its_size():
    net = feeder(3, loads=[2])
    pp.create_sgen(net, 2, 0.49)
    result = ppr.WardReduction().apply(net, [1], study="dc")
    result.net.ward["ps_mw"] += 0.099  # eleven times the 0.01 MW that it held
    full = expanded(result)
    assert (full.load.p_mw[0], full.sgen.p_mw[0]) == pytest.approx((0.55, 0.441))


def test_wards_that_are_all_scaled_alike_scale_all_devices():
    net = bundled("case30")
    result = ppr.WardReduction().apply(net, keep=range(8), study="dc")
    result.net.ward["ps_mw"] *= 3
    np.testing.assert_allclose(expanded(result).load.p_mw, net.load.p_mw * np.where(net.load.bus >= 8, 3, 1))


@pytest.mark.slow
def test_a_small_edit_of_one_ward_moves_no_more_power_than_that():
    net = bundled("case39")
    result = ppr.WardReduction().apply(net, keep=range(15))
    result.net.ward.loc[result.net.ward.ps_mw.abs().idxmin(), "ps_mw"] += 20.0
    full = expanded(result)
    assert 15 < sum((full[table].p_mw - net[table].p_mw).abs().sum() for table in ("gen", "load")) < 45


@pytest.mark.slow
def test_a_rei_generator_is_switched_off_and_limited_like_its_original():
    net = bundled("case39")
    pp.set_user_pf_options(net, enforce_q_lims=True)
    result = ppr.ReiReduction(separate=["gen"]).apply(net, keep=range(15))
    row = result.net.gen.index[result.net.gen.name == "REI gen 3"][0]
    assert result.net.gen.max_q_mvar[row] == pytest.approx(net.gen.max_q_mvar[3], abs=1.0)
    result.net.gen.loc[row, "in_service"] = net.gen.loc[3, "in_service"] = False
    full = result.expand()
    pp.runpp(net)
    assert full.gen.equals(net.gen) and (full.res_bus.vm_pu - net.res_bus.vm_pu).abs().max() < 0.005
    result.net.gen.loc[row, "max_q_mvar"] = 1.0
    with pytest.raises(ppr.InputError, match="max_q_mvar was changed"):
        result.expand()


@pytest.mark.parametrize("table", ["gen", "load", "asymmetric_load"])
def test_a_device_with_a_scaling_of_zero_can_be_turned_up_only_in_a_row_of_its_own(table):
    net, study = feeder(3, loads=[]), "dc" if table == "gen" else "ac"
    getattr(pp, f"create_{table}")(net, 2, 0.3, scaling=0.0)
    result = ppr.InversionReduction(aggregate=False).apply(net, [1], study=study)
    result.net[table]["scaling"] = 1.0
    assert abs(result.expand().res_line.p_to_mw[1]) == pytest.approx(0.3)
    result = ppr.WardReduction().apply(net, [1], study=study)
    result.net.ward["ps_mw"] = 0.3
    with pytest.raises(ppr.InputError, match=rf"{table} \[0\]: its scaling was 0"):
        result.expand()


@pytest.mark.parametrize("reduction", [ppr.InversionReduction(aggregate=False), ppr.WardReduction()])
def test_a_ward_can_be_switched_off_only_without_an_admittance(reduction):
    net = feeder(3, loads=[])
    pp.create_ward(net, 2, 0.3, 0.1, 0.0, 0.0)
    result = reduction.apply(net, [1])
    result.net.ward["in_service"] = False
    np.testing.assert_allclose(result.expand().res_line.p_to_mw, 0, atol=1e-7)
    net.ward["qz_mvar"] = 0.1
    result = reduction.apply(net, [1])
    result.net.ward["in_service"] = False
    with pytest.raises(ppr.InputError, match="in_service was changed, but its admittance"):
        result.expand()


@pytest.mark.parametrize(("rated", "mw", "mvar"), [(0.0, 0.1, 0.1), (0.4, -0.1, 0.1), (0.4, 0.3, 0.0)])
def test_a_motor_can_follow_a_power_factor_of_one_but_no_generation(rated, mw, mvar):
    net = feeder(3, loads=[])
    pp.create_motor(net, 2, rated, 0.8)
    result = ppr.InversionReduction(aggregate=False, voltages="nominal").apply(net, [1])
    result.net.load[["p_mw", "q_mvar"]] = mw, mvar
    if mvar:
        with pytest.raises(ppr.InputError, match=r"motor \[0\].*cannot draw"):
            result.expand()
    else:
        assert result.expand().motor[["scaling", "cos_phi"]].values.tolist() == [pytest.approx([0.75, 1])]


def test_an_edit_of_a_staying_row_beside_one_of_moved_power_reaches_only_itself():
    net = feeder(4)
    result = ppr.InversionReduction(aggregate=False).apply(net, [1, 2])
    result.net.load.loc[0, "p_mw"], result.net.load.loc[2, "scaling"] = 0.7, 2.0
    np.testing.assert_allclose(result.expand().res_load.p_mw, [0.7, 0.5, 1.0], rtol=1e-9)


def test_an_edit_of_a_staying_load_leaves_the_moved_one_without_the_losses_of_its_row():
    result = ppr.InversionReduction(aggregate=False).apply(feeder(4), [1, 2])
    result.net.load.loc[0, "p_mw"] = 0.7
    assert result.expand().load.p_mw.tolist() == [0.7, 0.5, 0.5]


def test_outside_an_opf_the_bounds_of_staying_and_moved_devices_are_carried():
    net = feeder(4)
    pp.create_gen(net, 1, 0.1, max_p_mw=1.0), pp.create_sgens(net, [1, 3], 0.1, max_p_mw=1.0)
    result = ppr.InversionReduction(aggregate=False).apply(net, [1, 2])
    result.net.gen["max_p_mw"] = result.net.sgen["max_p_mw"] = 2.0
    full = result.expand()
    assert [*full.gen.max_p_mw, *full.sgen.max_p_mw] == [2, 2, 2]


def test_a_table_of_characteristics_that_is_added_reaches_the_full_net():
    result = ppr.InversionReduction().apply(feeder(3), [1])
    table = pd.DataFrame({"id_characteristic": [0], "step": [1], "q_mvar": [0.1], "p_mw": [0.0]})
    result.net["shunt_characteristic_table"] = table
    assert result.expand().shunt_characteristic_table.equals(table)


@pytest.mark.parametrize("study", ["ac", "dc"])
@pytest.mark.parametrize("keep", [[1], [2, 5]])
def test_each_bus_gets_the_power_of_its_own_devices_also_behind_a_closed_switch(study, keep):
    """Buses 1, 2 and 3 are one node. Bus 6 has no supply, and bus 3 no device."""
    net = graph_net([(0, 1), (3, 4), (4, 5)], loads=[2, 4])
    pp.create_switches(net, [1, 2], [2, 3], "b"), pp.create_switch(net, 4, 2, "l")
    pp.create_sgens(net, [1, 2], [0.1, 0.2], 0.05), pp.create_storage(net, 0, 0.3, 1.0)
    pp.create_load(net, pp.create_bus(net, 20.0), 0.1), pp.create_shunt(net, 2, 0.1, 0.02)
    full = ppr.InversionReduction().apply(net, keep, study=study).expand()
    assert full.converged and not full.OPF_converged
    assert_same_results(full, solved(net, study), study)


@pytest.mark.parametrize(("study", "other"), [("ac", "dc"), ("dc", "ac")])
def test_results_of_the_other_kind_of_power_flow_are_refused_also_from_a_file(study, other):
    result = ppr.InversionReduction().apply(feeder(3), [1], study=study)
    with pytest.raises(ppr.InputError, match=f"holds {other.upper()} results"):
        result.expand(through_json(solved(result.net, other)))


def test_the_table_of_devices_starts_with_their_names_and_counts_its_rows():
    table = ppr.InversionReduction().apply(feeder(3), [1]).injector_map
    assert table.columns.tolist() == ["table", "index", "fate", "new_table", "new_index", "bus", "weight"]
    assert table.index.tolist() == [0, 1]
