import numpy as np
import pytest

from hetgen.kernels.exponentials import exponentials


@pytest.mark.parametrize("width", [1e-9, 1.0, 40.0, 1400.0])
def test_exponentials_are_numpys_to_two_units_in_the_last_place(rng, width):
    values = rng.uniform(-width, width, 100_003)
    np.testing.assert_array_max_ulp(exponentials(values, -0.5), np.exp(-0.5 * values), 2)


def test_exponentials_overflow_underflow_and_pass_nan_as_numpy_does():
    values = np.tile([0.0, 709.7, 709.8, 1e9, np.inf, -720, -745, -746, -1e9, -np.inf, np.nan], 9)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(exponentials(values, 1.0), np.exp(values), rtol=1e-15, atol=0)
    assert exponentials(np.empty(0), 1.0).shape == (0,)
