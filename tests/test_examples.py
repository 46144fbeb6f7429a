"""Every script in examples/ runs without a warning, and finds the values that made its data."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import manyfit as mf

SCRIPTS = sorted((Path(__file__).resolve().parents[1] / "examples").glob("*.py"))
TRUTH = {
    "spectrum": {"area1": 900, "centre1": 161.9, "area2": 600, "centre2": 163.5, "ratio": 0.5},
    "image_map": {"brightness": 600, "lifetime": 3},
    "impedance": {"r_series": 12, "r_transfer": 85, "capacitance": 3e-5, "warburg": 40},
    "binding": {"kd": 12},
    "ode": {"absorption": 1.2, "v_max": 1.5, "k_m": 2},
}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example(script, tmp_path):
    settings = {"MPLBACKEND": "agg", "PYTHONPATH": str(Path(mf.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-W", "error::UserWarning", script],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0 and done.stdout, done.stderr
    for name, truth in TRUTH.get(script.stem, {}).items():
        ((value, error),) = re.findall(rf"^ +{name} +(\S+) +(\S+)$", done.stdout, re.M)
        assert abs(float(value) - truth) < 4 * float(error) < truth
    assert (tmp_path / f"{script.stem}.png").exists() == (script.stem in TRUTH)
