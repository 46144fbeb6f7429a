"""Chlorine left in a product after some weeks, under a linear and a nonlinear constraint.

Problem 57 of Hock and Schittkowski (1981), the example of NAG's E05USF.
"""

import manyfit as mf

# Weeks since manufacture: the fractions of available chlorine measured then.
MEASURED = {
    8: [0.49, 0.49],
    10: [0.48, 0.47, 0.48, 0.47],
    12: [0.46, 0.46, 0.45, 0.43],
    14: [0.45, 0.43, 0.43],
    16: [0.44, 0.43, 0.43],
    18: [0.46, 0.45],
    20: [0.42, 0.42, 0.43],
    22: [0.41, 0.41, 0.40],
    24: [0.42, 0.40, 0.40],
    26: [0.41, 0.40, 0.41],
    28: [0.41, 0.40],
    30: [0.40, 0.40, 0.38],
    32: [0.41, 0.40],
    34: [0.40],
    36: [0.41, 0.38],
    38: [0.40, 0.40],
    40: [0.39],
    42: [0.39],
}
weeks = [week for week, fractions in MEASURED.items() for _ in fractions]
chlorine = [fraction for fractions in MEASURED.values() for fraction in fractions]

fit = mf.fit(
    "a + (0.49 - a) * exp(-b * (x - 8))",
    weeks,
    chlorine,
    bounds={"a": (0.4, None), "b": (-4, None)},
    constraints=["a + b >= 1", "0.49*b - a*b >= 0.09"],
)
print(fit)
print(f"\na = {fit.params['a']:.6f}, b = {fit.params['b']:.6f}, cost = {fit.cost:.12g}")
