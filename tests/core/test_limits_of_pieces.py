"""The paths through removed pieces, and what becomes of their limits, on nets of a few nodes."""

from dataclasses import replace

import numpy as np
import pytest
from kernels import branches, spans_without

from pp_reduce.core.grid import NONE, Stamps, mask_of
from pp_reduce.core.opf.ac_limits import AcLimits, _needed_margins
from pp_reduce.core.opf.dc_limits import DcLimits
from pp_reduce.core.pieces import Pieces


def test_a_crossing_current_divides_between_parallel_branches_and_passes_no_stub():
    lines = branches([(1, 0), (1, 2), (1, 2), (1, 3), (3, 4)], np.array([7.0, 10, 30, 3, 11]))
    spans, values = spans_without(lines, [1, 3, 4]), np.array([1.0, 2, 4, 8, 16])
    assert spans.share[[0, 3, 4]].tolist() == [1, 0, 0] and spans.share[1:3] == pytest.approx([0.25, 0.75])
    assert [spans.any_crossed(mask)[0] for mask in np.eye(5, dtype=bool)] == [True, True, True, False, False]
    assert (spans.along(values, np.array([0])), spans.along(values, np.array([0]), directed=True)) == (5, 3)


@pytest.mark.parametrize(("tie", "widths", "fill"), [([0, 0], [4, 1], 6), ([0, 5], [5], 10)])
def test_tied_nodes_form_one_piece_which_joins_each_pair_of_its_ports(tie, widths, fill):
    lines = branches([(0, 1), (0, 2), (0, 3), (0, 4), (5, 6)])
    shunt = Stamps(np.array([0]), np.array([0]), np.ones(1), np.array([NONE]))
    pieces = Pieces(Stamps.concatenate([lines.stamps(), shunt]), mask_of([0, 5], 7), tuple(np.array([tie]).T))
    assert (pieces.width.tolist(), pieces.fill) == (widths, fill)
    assert pieces.of_elements(6).tolist() == [0, 0, 0, 0, len(widths) - 1, NONE]


def dc_limits(lines, fixed, nodes=(0, 2)):
    return DcLimits(lines, np.array(fixed), np.array(nodes), np.full(len(nodes), -9.0), np.full(len(nodes), 9.0))


@pytest.mark.parametrize(("load", "centre", "reach"), [(0.2, -0.02, 0.12), (1.4, -0.04, 0.04), (3.0, 0, np.inf)])
def test_a_dc_path_allows_the_angles_at_which_both_its_lines_hold(load, centre, reach):
    """The lines carry 5 times the angle, plus and minus half the load. The stub has no load."""
    lines = branches([(0, 1), (1, 2), (1, 3)], limit=np.array([0.6 if load < 1 else 0.7, 1.1, 1.0]))
    verdict = dc_limits(lines, [0, -load, 0, 0]).review(spans_without(lines, [1, 3]))
    assert (verdict.centre[0], verdict.reach[0]) == pytest.approx((centre, reach))
    assert verdict.fate.tolist() == ["carried" if np.isfinite(reach) else "needed"] * 2 + ["redundant"]


def test_a_load_of_round_off_does_not_shift_the_allowed_angles():
    lines = branches([(0, 1), (1, 2)], limit=1.0)
    assert dc_limits(lines, [0, 1e-13, 0]).review(spans_without(lines, [1])).centre.tolist() == [0]


@pytest.mark.parametrize(("load", "fate"), [(1.0, "redundant"), (1.001, "needed")])
def test_the_limit_of_a_spur_is_redundant_up_to_its_full_load(load, fate):
    lines = branches([(0, 1)], limit=1.0)
    assert dc_limits(lines, [0, -load], [0]).review(spans_without(lines, [1])).fate.tolist() == [fate]


def test_the_flows_in_a_star_depend_on_the_dispatch():
    lines = branches([(0, 3), (1, 3), (2, 3)], limit=np.array([8.0, 10.0, 8.0]))
    verdict = dc_limits(lines, np.zeros(4), [0, 1, 2]).review(spans_without(lines, [3]))
    assert verdict.fate.tolist() == ["needed", "redundant", "needed"]


def test_a_carried_limit_is_outdated_where_its_load_changes_and_either_limit_can_bind():
    """The first line carries what node 0 gives. The written limit misses half of the change of the load."""
    lines = branches([(0, 1), (1, 2)], limit=1.0)
    limits, spans = dc_limits(lines, [0, -0.2, 0]), spans_without(lines, [1])
    fixed, lowest = np.outer([0, -1, 0], [0.3, 0.1, 0.2, 0.3]), np.array([[0.0] * 4, [-9] * 4])
    highest = np.array([[0.99, 0.99, 5, 1.01], [9] * 4])
    outdated = limits.outdated(spans, limits.review(spans), fixed, lowest, highest)
    assert outdated.tolist() == [[False, True, False, True], [False] * 4]


@pytest.mark.parametrize(("shift", "fate"), [(0.0, "carried"), (1e-5, "needed")])
def test_parallel_branches_with_different_shifts_keep_their_ac_limits(shift, fate):
    lines = branches([(0, 1), (0, 1), (1, 2)], -10j, limit=1.0, shift=np.array([0, shift, 0]))
    tap = np.exp(lines.log_ratio)
    lines = replace(lines, y_12=lines.y_12 * tap, y_21=lines.y_21 / tap)
    limits = AcLimits(np.zeros(3), np.ones(3), np.tile([0.0, 2.0], (3, 1)), np.zeros(3, dtype=bool))
    assert set(limits.review(spans_without(lines, [1]), np.zeros(3, dtype=bool)).fate) == {fate}


def test_behind_a_series_capacitor_the_voltage_lies_beyond_that_of_the_nearer_port():
    ports, limits = np.array([[0.94, 0.9]]), np.array([[0.95, 1.05]])
    rise, fall, _ = _needed_margins(np.array([[1, -0.5]]), ports, ports + 0.2, np.array([0.2]), limits)
    assert (rise[0], fall[0]) == pytest.approx((0.95 + 0.1 - 0.9, 1.1 + 0.1 - 1.05))


def test_the_redundant_limit_of_a_spur_is_outdated_once_its_load_exceeds_it():
    lines = branches([(0, 1)], limit=1.0)
    limits, spans, free = dc_limits(lines, [0, -0.5], [0]), spans_without(lines, [1]), np.full((1, 3), 9.0)
    outdated = limits.outdated(spans, limits.review(spans), np.outer([0, -1], [0.99, 1.01, -1.01]), -free, free)
    assert outdated.tolist() == [[False, True, True]]


def test_a_demand_beyond_all_bounds_proves_no_limit_redundant():
    lines = branches([(0, 3), (1, 3), (2, 3)], limit=10.0)
    verdict = dc_limits(lines, [0, 0, -30.0, 0], [0, 1]).review(spans_without(lines, [3]))
    assert verdict.fate[2] == "needed"
