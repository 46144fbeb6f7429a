"""Models and curves for the tests of batches. Other processes import the functions from here."""

import math

import numpy as np

T = np.linspace(0, 8, 25)
DECAY = "amp * exp(-x / tau) + base"
BOUNDS = {"tau": (0.1, 50)}
#: One local solve a curve, where the search is not what is tested.
LOCAL = {"p0": [2, 2, 0], "starts": 1}


def decay(t, amp, tau, base):
    return amp * np.exp(-t / tau) + base


def untraceable(t, amp, tau, base):
    return amp * np.exp(-t * math.pow(tau, -1)) + float(base)


def from_first_point(t, amp, tau, base):
    return amp * np.exp(-(t - t.min()) / tau) + base


def decays(*shape, t=T, noise=0.02, seed=0):
    """Noisy curves, and the parameters that made them."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([1, 0.8, -0.5], [4, 3, 0.5], (*shape, 3))
    clean = decay(t, *np.moveaxis(truth, -1, 0)[..., None])
    return clean + rng.normal(0, noise, clean.shape), truth


def table(fits):
    """A row for each curve, with all of its results."""
    columns = [*fits.params.values(), *fits.stderr.values(), fits.cost, fits.status]
    return np.stack([column.reshape(-1) for column in columns], axis=1)


def assert_same_bits(fits, expected, rows=slice(None)):
    np.testing.assert_array_equal(table(fits), table(expected)[rows])
