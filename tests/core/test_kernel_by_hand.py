"""Parts of the kernel whose errors a whole reduction can hide, each against its own definition."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
import scipy.sparse as sp
from hypothesis import given
from judge import scaled, solved, voltages
from kernels import branches
from nets import add_trafo3w, empty, feeder, graph_net, seeds

from pp_reduce.adapters import read_model
from pp_reduce.adapters.base import Settings
from pp_reduce.core.losses import KINDS, Injections
from pp_reduce.core.misplaced_current import States
from pp_reduce.core.opf.ac_limits import _needed_margins
from pp_reduce.core.response import PowerFlow, power_derivative
from pp_reduce.core.selection import Selection
from pp_reduce.studies.study import Study


@given(seeds)
def test_the_jacobian_is_the_difference_quotient_of_the_power(seed):
    rng = np.random.default_rng(seed)
    admittance = sp.csr_array(rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)))
    state = np.r_[rng.uniform(-3, 3, 4), rng.uniform(0.8, 1.2, 4)]

    def voltage(state):
        return state[4:] * np.exp(1j * state[:4])

    def power(state):
        return voltage(state) * np.conj(admittance @ voltage(state))

    quotients = [(power(state + step) - power(state - step)) / 2e-6 for step in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(power_derivative(admittance, voltage(state)).toarray().T, quotients, atol=1e-7)


@given(seeds)
def test_a_bus_on_a_line_sags_by_the_angle_across_it(seed):
    """With both ends at one magnitude, raised by the margin, the bus is just at its lowest voltage."""
    rng = np.random.default_rng(seed)
    place, across, ends = rng.uniform(0.1, 0.9), rng.uniform(0.1, 0.5), np.array([[0.95, 0.95]])
    terms, limits = np.array([[1.0, place]], dtype=complex), np.array([[0.95, 1.05]])
    rise, fall, _ = _needed_margins(terms, ends, ends + 0.15, np.array([across]), limits)
    size = 0.95 + rise[0]
    turned = size * np.exp(2j * np.arcsin(across / 2 / size))
    np.testing.assert_allclose([abs(place * size + (1 - place) * turned), fall[0]], [0.95, 0.05])


def test_a_device_counts_with_its_power_unless_it_is_idle():
    power, rating = np.array([-0.5 - 0.1j, 0.5, 0.01, 0]), np.array([1.0, 1, 1, 0])
    ends, flags = (np.arange(4), np.full(4, -1)), np.zeros(4, dtype=bool)
    injections = Injections.of(ends, power, rating, flags, flags, ~flags)
    np.testing.assert_allclose(injections.size, [0.5 + 0.1j, 0.5, 1, 0])
    assert [KINDS[group] for group in injections.group[:3]] == ["load", "generation", "load"]


def test_a_state_gives_a_star_point_the_voltage_of_the_power_flow():
    net = empty()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_ext_grid(net, 0)
    add_trafo3w(net, 0, 1, 2)
    pp.create_loads(net, [1, 2], [5.0, 2.0])
    grid, flows = read_model(net, Study.AC, Settings()).grid, [solved(net), solved(scaled(net, 2))]
    states = States(grid, np.array([voltages(one) for one in flows]).T)
    star = np.setdiff1d(np.arange(grid.node_count), grid.points.node)
    np.testing.assert_allclose(abs(states.voltage[star[0]]), [one.res_trafo3w.vm_internal_pu[0] for one in flows])


def test_a_state_that_leaves_a_bus_without_supply_counts_it_as_unchanged():
    net = feeder(3)
    grid, base = read_model(net, Study.AC, Settings()).grid, voltages(solved(net)).to_numpy()
    states = States(grid, np.c_[base, base * [1, 0.9, np.nan]])
    np.testing.assert_allclose(states.voltage[:, 1], base * [1, 0.9, 1])


@pytest.mark.parametrize(
    ("slacks", "share", "angles"),
    [([0], [0, 0, 0], [0, 0.1, 0.3]), *((slacks, [0.25, 0, 0.75], [0, 0.025, 0.075]) for slacks in ([0], [0, 2]))],
)
def test_the_answer_of_an_idle_line_to_a_step_of_power(slacks, share, angles):
    """Reactances of 0.1 and 0.2 in a row. The far end holds its voltage, and the middle draws 5 more Mvar for 1 pu."""
    admittance = branches([(0, 1), (1, 2)], np.array([-10j, -5j])).stamps().matrix(3)
    holds, slope = np.array([True, False, True]), np.array([0, 5j, 0])
    flow = PowerFlow(admittance, np.ones(3, dtype=complex), np.array(slacks), holds, np.array(share), slope)
    np.testing.assert_allclose(flow.responses(np.arange(3)), [angles, [0, 0.05, 0]], atol=1e-12)
    assert np.isnan(replace(flow, admittance=0 * admittance).responses(np.array([1]))).all()


def test_a_two_port_with_a_ratio_has_only_its_charging_as_shunts():
    tap, series, plain = 1.05 * np.exp(0.3j), 2 - 9j, branches([(0, 1)] * 2, 1j)
    ends = np.array([1e-3j, 0])
    entries = {"y_11": series / abs(tap) ** 2 + ends, "y_22": series + 2 * ends, "log_ratio": np.full(2, np.log(tap))}
    entries |= {"y_12": np.full(2, -series / np.conj(tap)), "y_21": np.full(2, -series / tap)}
    shunts = replace(plain, **entries).shunts()
    assert (shunts.row.tolist(), shunts.element.tolist()) == ([0, 1], [0, 0])
    np.testing.assert_allclose(shunts.value, [1e-3j, 2e-3j])


def test_dropping_an_island_takes_its_source_and_its_reasons_to_stay_with_it():
    net = graph_net([(0, 1), (2, 3)], loads=[1, 3])
    pp.create_ext_grid(net, 2)
    grid = read_model(net, Study.AC, Settings()).grid
    left = Selection.start(grid, np.zeros(4, dtype=bool), {}).dropping(np.array([2, 3]))
    assert left.grid.sources.tolist() == list(left.must_stay) == [0]
    assert left.grid.devices.injects.tolist() == [True, False] and left.removed.tolist() == [False, False, True, True]
