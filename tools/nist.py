"""Scores manyfit on a folder of NIST's nonlinear regression problems.

Get the 27 .dat files, or any of them, from NIST's Statistical Reference Datasets:
https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml

Each problem is solved from both published starts, and then with no start and no bounds. The table
gives the correct digits of the worst parameter and of the worst standard error. The exit status is
0 if every solve succeeds with 4 correct digits and every search finds the certified minimum.
"""

import argparse
import re
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import manyfit as mf

Array = NDArray[np.float64]

#: NIST certifies this many digits.
MOST_DIGITS = 11
#: The customary mark of a solved problem.
ENOUGH_DIGITS = 4


class Problem(NamedTuple):
    name: str
    formula: str
    x: dict[str, Array]
    y: Array
    starts: list[dict[str, float]]
    certified: dict[str, float]
    stderr: dict[str, float]
    sum_of_squares: float


def read(path: Path) -> Problem:
    text = path.read_text(encoding="utf-8-sig", errors="replace")

    def find(what: str, pattern: str) -> tuple[str, ...]:
        if match := re.search(pattern, text, re.M | re.S):
            return match.groups()
        raise ValueError(f"it has no {what}")

    response, formula = find("model", r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$")
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    (sum_of_squares,) = find("certified sum of squares", r"^Residual Sum of Squares:\s*(\S+)")
    variables, rows = find("data", r"^Data: +y +([^\n]+)\n(.*)")
    y, *columns = np.loadtxt(rows.splitlines(), ndmin=2).T
    (count,) = find("number of observations", r"^Number of Observations:\s*(\d+)")
    if len(y) != int(count):
        raise ValueError(f"it has {len(y)} of its {count} observations")
    table = dict(re.findall(r"^\s*(b\d+)\s*=(.*)$", text, re.M))
    numbers = np.loadtxt(list(table.values()), ndmin=2).T
    *starts, certified, stderr = (dict(zip(table, column, strict=True)) for column in numbers)
    x = dict(zip(variables.split(), columns, strict=True))
    y = y if response == "y" else np.log(y)
    return Problem(path.stem, formula, x, y, starts, certified, stderr, float(sum_of_squares))


def digits(found: dict[str, float], certified: dict[str, float]) -> float:
    error = np.max([abs(found[name] / value - 1) for name, value in certified.items()])
    return float(np.clip(-np.log10(error + 1e-300), 0, MOST_DIGITS)) if np.isfinite(error) else 0.0


def finds_the_minimum(problem: Problem, seed: int) -> bool:
    fit = mf.fit(problem.formula, problem.x, problem.y, seed=seed)
    # Lanczos1's certified residuals are rounding errors.
    rounding = 1e-22 * float(problem.y @ problem.y)
    return fit.success and 2 * fit.cost <= (1 + 1e-6) * problem.sum_of_squares + rounding


def score(problems: list[Problem], seeds: int) -> bool:
    print(f"{'Problem':10}{'Start 1':>9}{'Start 2':>9}{'Std. errors':>13}{'No start':>10}")
    solved, found = [], []
    for problem in problems:
        fits = [
            mf.fit(problem.formula, problem.x, problem.y, p0=p, starts=1) for p in problem.starts
        ]
        correct = [digits(fit.params, problem.certified) if fit.success else 0.0 for fit in fits]
        hits = [finds_the_minimum(problem, seed) for seed in range(seeds)]
        cells = "".join(f"{count:9.1f}" for count in correct)
        errors = digits(fits[-1].stderr, problem.stderr)
        print(f"{problem.name:10}{cells}{errors:13.1f}{f'{sum(hits)}/{seeds}':>10}")
        solved += [count >= ENOUGH_DIGITS for count in correct]
        found += hits
    print(
        f"\nFrom the published starts, {sum(solved)} of {len(solved)} have {ENOUGH_DIGITS} digits."
    )
    print(f"With no start, {sum(found)} of {len(found)} find the certified minimum.")
    return all(solved) and all(found)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder of .dat files")
    parser.add_argument("--seeds", type=int, default=5, help="searches for each problem (5)")
    arguments = parser.parse_args()
    problems = []
    for path in sorted(arguments.folder.glob("*.[dD][aA][tT]")):
        try:
            problems.append(read(path))
        except ValueError as error:
            parser.error(f"{path} is not one of NIST's nonlinear regression files: {error}")
    if not problems:
        parser.error(f"{arguments.folder} has no .dat files; --help says where to get them")
    warnings.simplefilter("ignore", mf.FitWarning)
    return 0 if score(problems, arguments.seeds) else 1


if __name__ == "__main__":
    sys.exit(main())
