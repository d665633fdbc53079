"""The published method's iterates. Their record is never rewritten."""

import numpy as np
import pytest

from ..common import FIXTURES
from . import runs


@pytest.mark.parametrize("name", runs.CASES)
@pytest.mark.long
def test_the_published_iterates_stay(name, x64):
    recorded = np.load(FIXTURES / "published-9fe055e.npz")[name]
    # An inner solver's stopping test turns rounding into a slightly different last step.
    inner = name in ("nonlinear-surrogate", "nonlinear-exact_penalty") or "exact" in name
    np.testing.assert_allclose(runs.run(name), recorded, rtol=0, atol=1e-7 if inner else 1e-11)
