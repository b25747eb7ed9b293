"""ivmodels cannot be installed on Python 3.15, and its CLR set fails on NumPy 2.5.

A test that compares with it is marked `engine`, so that it runs in the oldest environment too.
"""

import numpy as np
import pytest


def ivmodels(module="tests"):
    """One of its modules. The rest of the test is skipped if it cannot be used here."""
    if np.lib.NumpyVersion(np.__version__) >= "2.5.0":
        pytest.skip("ivmodels needs NumPy below 2.5")
    return pytest.importorskip(f"ivmodels.{module}")
