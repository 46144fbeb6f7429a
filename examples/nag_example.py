"""The example of NAG's E05USF page, in NAG's calling style: Hock and Schittkowski's problem 57.

Minimise ½ Σ (yᵢ − fᵢ(x))², where fᵢ(x) = x₁ + (0.49 − x₁) exp(−x₂ (aᵢ − 8)), subject to
x₁ ≥ 0.4, x₂ ≥ −4, x₁ + x₂ ≥ 1 and 0.49 x₂ − x₁ x₂ ≥ 0.09.
"""

from pathlib import Path

import numpy as np

from manyfit import nag

# fmt: off
WEEKS = np.array([
    8, 8, 10, 10, 10, 10, 12, 12, 12, 12, 14, 14, 14, 16, 16, 16, 18, 18, 20, 20, 20, 22,
    22, 22, 24, 24, 24, 26, 26, 26, 28, 28, 30, 30, 30, 32, 32, 34, 36, 36, 38, 38, 40, 42,
])
Y = np.array([
    0.49, 0.49, 0.48, 0.47, 0.48, 0.47, 0.46, 0.46, 0.45, 0.43, 0.45, 0.43, 0.43, 0.44, 0.43,
    0.43, 0.46, 0.45, 0.42, 0.42, 0.43, 0.41, 0.41, 0.40, 0.42, 0.40, 0.40, 0.41, 0.40, 0.41,
    0.41, 0.40, 0.40, 0.40, 0.38, 0.41, 0.40, 0.40, 0.41, 0.38, 0.40, 0.40, 0.39, 0.39,
])
# fmt: on
A = [[1.0, 1.0]]
BL = [0.4, -4.0, 1.0, 0.09]
BU = [1e25] * 4


def objfun(mode, needfi, x, fjsl, nstate):
    decay = np.exp(-x[1] * (WEEKS - 8))
    if mode in (1, 2):
        fjsl[:, 0] = 1 - decay
        fjsl[:, 1] = -(0.49 - x[0]) * (WEEKS - 8) * decay
    return x[0] + (0.49 - x[0]) * decay


def confun(mode, needc, x, cjsl, nstate):
    if mode in (1, 2) and needc[0] > 0:
        cjsl[0] = -x[1], 0.49 - x[0]
    return [0.49 * x[1] - x[0] * x[1]]


def start(quas, repeat1, bl, bu):
    quas[0] = 0.4, 0.5, 0.6
    quas[1, 1:] = 1.0, 2.0
    return quas


def main():
    comm = {}
    nag.optset("Initialize = e05usf", comm)
    nag.optread(Path(__file__).with_suffix(".opt"), comm)
    result = nag.nlp_multistart_sqp_lsq(
        1, BL, BU, Y, objfun, 3, 1, comm, a=A, confun=confun, start=start, repeat1=True
    )
    print("x      =", result.x[:, 0].round(6))
    print("objf   =", result.objf[0].round(13))
    print("istate =", result.istate[:, 0])
    print("clamda =", result.clamda[:, 0].round(6))
    print("info   =", result.info[0], "after", result.itera[0], "major iterations")
    return result


if __name__ == "__main__":
    main()
