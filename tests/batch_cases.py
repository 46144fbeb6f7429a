"""Models and curves for the tests of batches. Other processes import the functions from here."""

import os
import struct

import numpy as np

T = np.linspace(0, 8, 25)
DECAY = "amp * exp(-x / tau) + base"
BOUNDS = {"tau": (0.1, 50)}
#: One local solve a curve, where the search is not what is tested.
LOCAL = {"p0": [2, 2, 0], "starts": 1}


def decay(t, amp, tau, base):
    return amp * np.exp(-t / tau) + base


def untraceable(t, amp, tau, base):
    return decay(t, amp, *struct.unpack("dd", struct.pack("dd", tau, base)))


def from_first_point(t, amp, tau, base):
    return amp * np.exp(-(t - t.min()) / tau) + base


def faulty_when_steep(t, a):
    if float(a) > 100:
        raise LookupError("too steep")
    return a * t


class Immovable(np.ndarray):
    """A block that fails the test if it is ever sent from the process that made it."""

    def __reduce_ex__(self, protocol):
        raise AssertionError("a block was moved")


def immovable(block, client_process):
    assert os.getpid() != client_process, "a block was made by the client"
    return block.view(Immovable)


class Fatal:
    """The decay, which kills the first worker to call it for the 100th time."""

    calls = 0

    def __init__(self, token):
        self.token, self.client_process = token, os.getpid()

    def __call__(self, t, amp, tau, base):
        Fatal.calls += 1
        if os.getpid() != self.client_process and Fatal.calls == 100:
            try:
                self.token.unlink()
            except FileNotFoundError:
                pass
            else:
                os._exit(1)
        return decay(t, amp, tau, base)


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
