"""Times manyfit beside its peers and prints a Markdown table.

The exit status is 0 only if every required target holds and all solvers reach the same costs.
"""

import argparse
import importlib
import os
import sys
import time
import traceback
from pathlib import Path

# Before NumPy loads: its idle threads spin and steal a core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Each benchmark is a function of that name in `bench_<family>.py`. They are imported on use,
# since every child process imports this file.
BENCHMARKS = {
    "blind": ("search", "batches with no guess, against curve_fit from the truth"),
    "unseen": ("search", "the same for models that were not tuned on"),
    "moonshot": ("search", "a batch with no guess, against TinySolver from a good one"),
    "awkward": ("search", "gaps, bounds, a loss, weights and their own x, against a plain batch"),
    "long": ("search", "one long curve with no guess, against curve_fit from the truth"),
    "drop_in": ("search", "manyfit.curve_fit at its defaults, against SciPy's"),
    "costly": ("search", "calls of an ODE model, against SciPy's"),
    "peaks": ("curves", "a batch, against TinySolver, lmder1 and curve_fit"),
    "mixture": ("multistart", "per hit, against the SLSQP of NLopt and of SciPy"),
    "hs57": ("multistart", "per hit, against the SLSQP of NLopt and of SciPy"),
    "shapes": ("constrained", "four small constrained fits per hit, against NLopt"),
    "large": ("constrained", "ex8_4_7 and ORTHREGD, against SciPy's SLSQP"),
    "single": ("curves", "one peaks curve through fit, against curve_fit"),
    "threads": ("threads", "two threads against two processes"),
    "million": ("scaling", "one solve of a million points, against least_squares"),
    "ringdown": ("curves", "global fits of a batch, against differential_evolution"),
    "callbacks": ("multistart", "compile=False, against SciPy's SLSQP"),
    "e05usf": ("nag", "NAG's interface: compiled against callbacks, and the cost of its wrapper"),
    "trace": ("tracing", "the time to trace and compile a function"),
    "traced": ("tracing", "a traced function against its formula"),
    "raman": ("field", "four Voigt bands with no guess, against lmfit with one"),
    "impedance": ("field", "a complex equivalent circuit with no guess"),
    "scaling": ("scaling", "time per iteration and memory, in points and in parameters"),
    "batch": ("scaling", "time and memory for a million curves"),
    "intervals": ("intervals", "profile intervals, against lmfit's conf_interval"),
    "coverage": ("intervals", "how often profile intervals hold the truth"),
    "poisson": ("poisson", "batches of counts, against least squares"),
    "shared": ("shared", "a joint fit with no guess, against a variable projection in SciPy"),
    "model": ("curves", "evaluating the peaks model alone"),
}


def parse_arguments() -> argparse.Namespace:
    listing = "".join(f"\n  {name:11}{about}" for name, (_, about) in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"benchmarks:{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="the benchmarks to run (all)")
    parser.add_argument("--quick", action="store_true", help="small sizes, for use while tuning")
    parser.add_argument("--rounds", type=int, metavar="K", help="turns each (5, or 3 if quick)")
    parser.add_argument("--chart", type=Path, metavar="PATH", help="draw blind and unseen there")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is named {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if (chart := arguments.chart) and not (
        chart.suffix in (".png", ".svg") and chart.parent.is_dir()
    ):
        parser.error("--chart must be a .png or .svg file in a directory that exists")
    return arguments


def main() -> int:
    arguments = parse_arguments()

    import native_peers
    from report import HEADER, Row, environment
    from timing import Plan

    native_peers.library()
    plan = Plan(arguments.quick, arguments.rounds or (3 if arguments.quick else 5))
    print(environment(), f"{plan.size('Full', 'Quick')} sizes, {plan.rounds} rounds.\n")
    print(HEADER)
    began, rows, broken = time.perf_counter(), list[Row](), []
    for name in arguments.names or BENCHMARKS:
        try:
            family = importlib.import_module(f"bench_{BENCHMARKS[name][0]}")
            for row in getattr(family, name)(plan):
                print(row.markdown(), flush=True)
                rows.append(row)
        except Exception:  # the other benchmarks are still worth having
            traceback.print_exc()
            broken.append(name)

    missed = sum(not row.holds for row in rows)
    print(f"\n{missed} of {len(rows)} rows fail, in {time.perf_counter() - began:.0f} s.")
    if broken:
        print(f"Stopped by an error: {', '.join(broken)}.")
    if arguments.chart:
        from chart import draw

        draw(rows, arguments.chart)
    return 1 if missed or broken else 0


if __name__ == "__main__":
    sys.exit(main())
