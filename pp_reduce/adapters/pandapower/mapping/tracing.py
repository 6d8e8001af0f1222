"""Spread the edits of rows that several devices share over those devices."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ....core.grid import Array

#: A row whose parts add up to less than this share of their sizes mostly holds powers that cancel.
_CANCELS = 0.5


def weighted_mean(shares: sp.csr_array, values: Array, counted: Array, default: float) -> Array:
    """By device: the mean of values by row, over the rows that count. ``shares`` is rows by devices."""
    total = shares.T @ counted.astype(float)
    return np.where(total > 0, shares.T @ np.where(counted, values, 0) / np.where(total > 0, total, 1), default)


def spread_change(weights: sp.csr_array, power: Array, before: Array, change: Array, is_ward: Array) -> Array:
    """By device: its part of the ``change`` of the rows, which held ``before``. All are active power, or all reactive.

    The devices of a row are scaled by the row's factor. Where load and generation cancel in a ward, that would
    move far more power than the edit did. Each device then takes a part of the change by its size, so that load rises
    as generation falls, unless all wards were scaled alike.
    """
    shares = abs(weights)
    size = shares @ np.abs(power)
    growth = np.divide(change, before, out=np.zeros(len(change)), where=before != 0)
    is_uniform = is_ward.sum() > 1 and np.allclose(growth[is_ward], growth[is_ward][0], rtol=1e-6)
    is_plausible = np.where(is_ward, is_uniform, np.abs(growth) <= 1) | (np.abs(before) >= _CANCELS * size)
    by_factor = (before != 0) & is_plausible & (size > 0)
    by_size, equally = ~by_factor & (size > 0), size == 0

    signed = sp.csr_array(weights.real.sign().multiply(shares))
    total = np.maximum(shares.sum(axis=0), 1e-300)
    scaled = power * (shares.T @ np.where(by_factor, growth, 0)) / total
    sized = np.abs(power) * (signed.T @ np.divide(change, size, out=np.zeros(len(size)), where=by_size)) / total
    width = shares.sum(axis=1)
    even = signed.T @ np.divide(change, width, out=np.zeros(len(size)), where=equally & (width > 0)) / total
    return scaled + sized + even
