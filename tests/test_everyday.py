"""Everyday fits in awkward units, with no start and no bounds.

The right answer is SciPy's local solve from the parameters that made the data.
"""

import numpy as np
import pytest
from numpy import geomspace, linspace
from scipy import optimize, special

import manyfit as mf

NAMESPACE = vars(np) | {"erf": special.erf, "erfc": special.erfc, "atan": np.arctan}
UNEVEN = np.sort(np.random.default_rng(3).uniform(0, 1, 90))

# One fit a line.
# ruff: noqa: C408, E501
# Formula, x, true parameters, and the noise as a share of the spread of y.
# fmt: off
FITS = {
    "fluorescence, seconds": ("a*exp(-x/tau) + c", linspace(0, 50e-9, 200), dict(a=3e4, tau=4.2e-9, c=120), 0.02),
    "two lifetimes": ("a*exp(-x/t1) + b*exp(-x/t2) + c", linspace(0, 40e-9, 300), dict(a=8e3, t1=0.9e-9, b=2e3, t2=7e-9, c=15), 0.005),
    "three exponentials": ("a*exp(-k*x) + b*exp(-l*x) + c*exp(-m*x)", geomspace(10, 3e6, 80), dict(a=2e-15, k=3e-3, b=1e-15, l=8e-5, c=5e-16, m=2e-6), 0.003),
    "resonance, hertz": ("c + a/(1 + ((x - f0)/w)**2)", linspace(5.1195e9, 5.1215e9, 201), dict(c=1e-3, a=-8e-4, f0=5.12037e9, w=6e4), 0.05),
    "resonance, wide scan": ("a*g**2/((x - f0)**2 + g**2) + c", linspace(1e9, 9e9, 1500), dict(a=2e-12, g=1.5e7, f0=6.31e9, c=1e-13), 0.2),
    "population, years": ("K/(1 + exp(-r*(x - t0)))", np.arange(1790., 2021, 10), dict(K=4.8e8, r=0.021, t0=1984), 0.02),
    "growth, years": ("a*exp(r*(x - 1900))", np.arange(1971., 2021), dict(a=1e-7, r=0.34), 0.01),
    "growth from year zero": ("a*exp(r*x)", np.arange(1960., 2021), dict(a=3e-14, r=0.022), 0.02),
    "seasons, years": ("a + b*(x - 2000) + c*sin(2*pi*x/P + phi)", linspace(1995, 2020, 300), dict(a=369, b=2.1, c=3, P=1, phi=0.7), 0.02),
    "tide, unix time": ("h + a*sin(w*(x - 1.7e9) + phi)", 1.7e9 + linspace(0, 7e5, 400), dict(h=2.1, a=1.3, w=1.405e-4, phi=2), 0.2),
    "pulse, unix time": ("a*exp(-(x - t0)**2/(2*s**2)) + c", 1.7e9 + linspace(0, 3600, 240), dict(a=1e-15, t0=1.7e9 + 2500, s=70, c=2e-16), 0.1),
    "spectral line, metres": ("c - a*exp(-0.5*((x - m)/s)**2)", linspace(655e-9, 658e-9, 150), dict(c=4e-17, a=1.5e-17, m=656.28e-9, s=8e-11), 0.1),
    "doublet on a slope": ("a*exp(-((x - m)/s)**2) + b*exp(-((x - n)/t)**2) + c + d*x", linspace(588e-9, 591e-9, 300), dict(a=900, m=588.995e-9, s=6e-11, b=450, n=589.592e-9, t=7e-11, c=-1100, d=2e9), 0.05),
    "four peaks": ("a*exp(-((x-m)/s)**2) + b*exp(-((x-n)/t)**2) + c*exp(-((x-o)/u)**2) + d*exp(-((x-p)/v)**2)", linspace(1e5, 2e6, 500), dict(a=50, m=3.5e5, s=3e4, b=200, n=6.6e5, t=4e4, c=80, o=1.17e6, u=5e4, d=70, p=1.33e6, v=5e4), 0.05),
    "pseudo-Voigt": ("a*(eta/(1 + ((x - m)/w)**2) + (1 - eta)*exp(-log(2)*((x - m)/w)**2)) + c", linspace(27, 30, 200), dict(a=1.2e5, eta=0.4, m=28.44, w=0.06, c=900), 0.02),
    "Fano line": ("a*(q + (x - e0)/g)**2/(1 + ((x - e0)/g)**2) + c", linspace(9.5e-18, 9.8e-18, 160), dict(a=2e-23, q=-2.7, e0=9.63e-18, g=3e-21, c=1e-23), 0.05),
    "dose response, molar": ("lo + (hi - lo)/(1 + (ec/x)**n)", geomspace(1e-12, 1e-4, 24), dict(lo=300, hi=42000, ec=3e-9, n=1.3), 0.04),
    "Michaelis-Menten": ("v*x/(k + x)", geomspace(1e-7, 1e-3, 14), dict(v=3e-11, k=2.5e-5), 0.03),
    "substrate inhibition": ("v*x/(k + x + x**2/ki)", geomspace(1e-6, 1e-1, 24), dict(v=4e-8, k=1e-4, ki=8e-3), 0.03),
    "Arrhenius": ("A*exp(-E/(8.314*x))", linspace(300, 420, 15), dict(A=5e12, E=8.5e4), 0.005),
    "Vogel-Fulcher": ("a + B/(x - T0)", linspace(800, 1500, 20), dict(a=-2.6, B=4300, T0=530), 0.005),
    "diode": ("i0*(exp(x/(n*0.02585)) - 1)", linspace(0.3, 0.7, 30), dict(i0=2e-14, n=1.1), 0.002),
    "Planck": ("a/x**5/(exp(0.014388/(x*T)) - 1)", linspace(2e-7, 3e-6, 80), dict(a=1.2e-16, T=5800), 0.03),
    "power law": ("a*x**b", geomspace(1e22, 1e30, 30), dict(a=3e-14, b=0.74), 0.01),
    "power law and floor": ("a*x**(-b) + c", geomspace(1e5, 1e10, 25), dict(a=400, b=0.34, c=1.7), 0.01),
    "critical exponent": ("a*(Tc - x)**b", linspace(900, 1040, 30), dict(a=2e5, Tc=1043, b=0.36), 0.01),
    "stretched exponential": ("a*exp(-(x/tau)**b) + c", geomspace(1e-6, 1, 60), dict(a=0.8, tau=2e-3, b=0.6, c=1), 0.02),
    "Weibull": ("1 - exp(-(x/l)**k)", linspace(2e8, 6e8, 25), dict(l=4.3e8, k=9), 0.03),
    "Gompertz": ("a*exp(-b*exp(-c*x))", linspace(0, 2e5, 40), dict(a=2e9, b=12, c=5e-5), 0.03),
    "Rabi, nanoseconds": ("c + a*exp(-x/T)*cos(2*pi*f*x + phi)", linspace(0, 2e-6, 250), dict(c=0.5, a=0.45, T=9e-7, f=2.3e7, phi=0.3), 0.3),
    "two tones": ("a*sin(w*x + p) + b*sin(v*x + q)", linspace(0, 1e-3, 256), dict(a=1e-6, w=1.1e5, p=1, b=4e-7, v=3.7e5, q=-2), 0.2),
    "variable star": ("m + a*sin(2*pi*(x - t0)/P)", 2459000 + 120 * UNEVEN, dict(m=12.3, a=0.4, t0=2459060.3, P=5.366), 0.15),
    "chirp": ("a*sin(w*x + k*x**2)", linspace(0, 1e-2, 300), dict(a=5, w=2500, k=3e5), 0.2),
    "single slit": ("a*sinc((x - x0)/w)**2 + c", linspace(-0.02, 0.02, 200), dict(a=3e-6, x0=1.3e-3, w=3.2e-3, c=1e-8), 0.05),
    "knife edge": ("p/2*(1 + erf((x - x0)/w))", linspace(12.1e-3, 12.6e-3, 50), dict(p=4e-3, x0=12.31e-3, w=3e-5), 0.02),
    "Fermi edge": ("(a + b*x)/(exp((x - mu)/kT) + 1) + c", linspace(16.7, 17.0, 150), dict(a=9e4, b=-5e3, mu=16.87, kT=0.006, c=200), 0.03),
    "tailed peak": ("a*exp(s**2/(2*t**2) - (x - m)/t)*erfc((s/t - (x - m)/s)/sqrt(2))", linspace(300, 500, 200), dict(a=7e5, s=4, t=15, m=360), 0.02),
    "low-pass filter": ("g/sqrt((1 - (x/f)**2)**2 + (x/(f*Q))**2)", geomspace(1e4, 1e8, 120), dict(g=20, f=2.2e6, Q=4), 0.02),
    "log-normal": ("a/x*exp(-log(x/d)**2/(2*s**2))", geomspace(1e-8, 1e-5, 60), dict(a=4e3, d=2e-7, s=0.5), 0.03),
    "Lennard-Jones": ("4*eps*((s/x)**12 - (s/x)**6)", linspace(3.2e-10, 8e-10, 40), dict(eps=1.65e-21, s=3.4e-10), 0.02),
    "Morse": ("D*(1 - exp(-a*(x - r)))**2 + E", linspace(5e-11, 3e-10, 40), dict(D=7.6e-19, a=1.9e10, r=7.4e-11, E=-5e-18), 0.01),
    "broken stick": ("a + b*x + c*maximum(x - k, 0)", np.arange(1880., 2021), dict(a=-7, b=0.0036, c=0.015, k=1974.5), 0.1),
    "magnetisation": ("m*tanh((x - hc)/h) + chi*x", linspace(-8e5, 8e5, 120), dict(m=3e-9, hc=4e4, h=9e4, chi=-1e-15), 0.02),
    "correlation spectroscopy": ("1/(N*(1 + x/t)*sqrt(1 + x/(25*t))) + c", geomspace(1e-7, 1, 90), dict(N=12, t=3e-4, c=1), 0.02),
}
# fmt: on


def everyday(name, seed=0):
    """The formula, the same as a function, the data, and the cost to reach."""
    formula, x, truth, noise = FITS[name]
    function = eval(f"lambda x, {', '.join(truth)}: {formula}", dict(NAMESPACE))
    true = np.array(list(truth.values()), float)
    clean = function(x, *true)
    y = clean + np.random.default_rng(seed).normal(0, noise * clean.std(), len(x))
    with np.errstate(all="ignore"):
        local = optimize.least_squares(
            lambda u: (function(x, *(true + u * np.abs(true) * 1e-3)) - y) / clean.std(),
            np.zeros(len(true)),
            x_scale="jac",
        )
    return formula, function, x, y, local.cost * clean.std() ** 2


def is_solved(fit, function, x, y, best):
    with np.errstate(all="ignore"):
        cost = 0.5 * np.sum((function(x, **fit.params) - y) ** 2)
    return fit.success and cost <= best * (1 + 1e-6)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("traced", [False, True])
def test_the_global_fit_needs_no_start_and_no_bounds(name, traced):
    formula, function, x, y, best = everyday(name)
    fit = mf.fit(function if traced else formula, x, y)
    assert fit.backend == "compiled"
    assert is_solved(fit, function, x, y, best), fit.message
