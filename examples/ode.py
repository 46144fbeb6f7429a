"""A drug's absorption and saturable elimination: a model that only an ODE solver can evaluate.

manyfit cannot compile a call to SciPy, so it calls the function and takes differences. Such a
model holds the GIL, so processes share the starts instead of threads.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.integrate import odeint

import manyfit as mf

DOSE = 10.0  # mg/L, were it all in the blood at once


def concentration(hours, absorption, v_max, k_m):
    def slope(blood, t):
        return absorption * DOSE * np.exp(-absorption * t) - v_max * blood / (k_m + abs(blood))

    # Differences need the solver's own error to be far below the step that they take.
    return odeint(slope, 0.0, np.append(0, hours), rtol=1e-11, atol=1e-12)[1:, 0]


def main():
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16])
    noise = np.random.default_rng(0).normal(0, 0.1, len(hours))
    measured = concentration(hours, 1.2, 1.5, 2.0) + noise

    with ProcessPoolExecutor() as pool:
        fit = mf.fit(
            concentration,
            hours,
            measured,
            sigma=0.1,
            bounds={"absorption": (0.1, 10), "v_max": (0.1, 10), "k_m": (0.1, 20)},
            starts=4,
            executor=pool,
        )
    print(fit)
    print(f"\nbackend: {fit.backend}")

    figure = fit.plot()
    figure.axes[0].set_ylabel("concentration (mg/L)")
    figure.axes[1].set_xlabel("hours")
    figure.savefig("ode.png")
    print("The picture is in ode.png")


if __name__ == "__main__":  # the other processes may import this file
    main()
