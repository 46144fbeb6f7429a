"""A map of fluorescence lifetimes: one global fit for each pixel of an image of photon counts."""

import numpy as np

import manyfit as mf


def decay(t, brightness, lifetime, background):
    return brightness * np.exp(-t / lifetime) + background


# A cell whose nucleus has a longer lifetime, recorded as 16-bit counts.
row, column = np.mgrid[-1:1:36j, -1.3:1.3:48j]
cell = np.hypot(row / 0.85, column / 1.15)
lifetime = 1.5 + 1.5 / (1 + (np.hypot(row + 0.1, column - 0.3) / 0.35) ** 8)
brightness = 600 / (1 + cell**8)
t = np.linspace(0, 12, 48)  # ns
expected = decay(t, brightness[..., None], lifetime[..., None], 4)
cube = np.random.default_rng(0).poisson(expected).astype(np.uint16)

# The detector saturates at 600 counts: a mask drops those points, pixel by pixel.
cube = np.ma.masked_greater_equal(cube, 600)

maps = mf.fit_many(
    decay,
    t,
    cube,
    loss="poisson",
    bounds={"brightness": (0, None), "lifetime": (0.2, 8), "background": (0, None)},
)
print(maps)

inside = cell < 1
error = np.abs(maps.params["lifetime"] / lifetime - 1)[inside]
print(f"\nInside the cell, the median error in the lifetime is {np.median(error):.1%}")
print(f"\nOne pixel of the nucleus:\n\n{maps[16, 29]}")

maps.plot(["brightness", "lifetime"]).savefig("image_map.png")
print("\nThe picture is in image_map.png")
