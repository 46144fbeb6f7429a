"""The impedance of a battery cell: a complex model of complex data, fitted with no guess."""

import numpy as np

import manyfit as mf


def randles(frequency, r_series, r_transfer, capacitance, warburg):
    s = 2j * np.pi * frequency
    return r_series + 1 / (s * capacitance + 1 / (r_transfer + warburg / np.sqrt(s)))


frequency = np.geomspace(0.05, 1e5, 60)  # Hz
clean = randles(frequency, 12, 85, 3e-5, 40)
noise = 0.01 * abs(clean)  # of each part
real, imaginary = np.random.default_rng(0).normal(0, noise, (2, frequency.size))
measured = clean + real + 1j * imaginary

fit = mf.fit(randles, frequency, measured, sigma=noise, bounds=(0, np.inf), keep=1)
print(fit)
top, error = fit.derive("1 / (2*pi*r_transfer*capacitance)")
print(f"\nThe arc peaks at {top:.1f} ± {error:.1f} Hz")

figure = fit.plot()
figure.axes[-1].set_xlabel("frequency (Hz)")
figure.savefig("impedance.png")
print("The picture is in impedance.png")
