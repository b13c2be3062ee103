"""Comparing tables of estimates."""

import numpy as np


def voltages(rows):
    return np.array([float(row["vm_pu"]) * np.exp(1j * np.radians(float(row["va_deg"]))) for row in rows])


def assert_same_estimates(rows, expected):
    """Row for row, within what float32 on the wire allows."""
    assert expected
    labels = ("time", "bus", "area", "quality")
    assert [[row[key] for key in labels] for row in rows] == [
        [row[key] for key in labels] for row in expected
    ]
    assert np.abs(voltages(rows) - voltages(expected)).max() <= 1e-5
