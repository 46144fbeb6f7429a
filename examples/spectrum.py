"""A photoelectron spectrum with two overlapping spin-orbit doublets, fitted with no guess.

Physics ties the four peaks together: each doublet has a known splitting and areas near 2:1.
The constraints also say which doublet is which, so the labels cannot swap.
"""

import numpy as np

import manyfit as mf

SPLITTING = 1.18  # eV, sulphur 2p


def peak(energy, area, centre, width):
    return area / (width * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((energy - centre) / width) ** 2)


def spectrum(energy, area1, centre1, width1, area2, centre2, width2, ratio, background):
    total = background
    for area, centre, width in (area1, centre1, width1), (area2, centre2, width2):
        total = total + peak(energy, area, centre, width)
        total = total + peak(energy, ratio * area, centre + SPLITTING, width)
    return total


energy = np.linspace(159, 168, 181)
counts = np.random.default_rng(0).poisson(
    spectrum(energy, 900, 161.9, 0.38, 600, 163.5, 0.5, 0.5, 120)
)

fit = mf.fit(
    spectrum,
    energy,
    counts,
    loss="poisson",
    bounds={
        "area1": (0, None),
        "area2": (0, None),
        "centre1": (160, 166),
        "centre2": (160, 166),
        "width1": (0.1, 2),
        "width2": (0.1, 2),
        "ratio": (0.45, 0.55),
    },
    constraints=["centre2 - centre1 >= 0.5", "0.7 <= width2 / width1 <= 1.5"],
    keep=3,
)
print(fit)

figure = fit.plot(components=True)
figure.axes[0].set_ylabel("counts")
figure.axes[1].set_xlabel("binding energy (eV)")
figure.savefig("spectrum.png")
print("\nThe picture is in spectrum.png")
