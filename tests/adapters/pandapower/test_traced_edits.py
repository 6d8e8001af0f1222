"""What `expand` makes of an edit to a row that several devices share."""

import numpy as np
import pandapower as pp
import pytest
from nets import bundled, feeder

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
