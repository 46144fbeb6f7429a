"""Titrations in a long table: one dissociation constant for all, and a signal of each run's own.

Few points reach saturation, so the constant's profile interval is lopsided.
"""

import numpy as np
import pandas as pd

import manyfit as mf

rng = np.random.default_rng(0)
table = pd.DataFrame(
    (run, ligand, 0.1 + signal * ligand / (12 + ligand) + rng.normal(0, 0.03))
    for run, signal in {"monday": 1.0, "tuesday": 1.4, "friday": 0.7}.items()
    for ligand in np.geomspace(0.2, 20, rng.integers(8, 12))
).set_axis(["run", "ligand", "response"], axis=1)

model = "blank + signal * ligand / (kd + ligand)"
fits = mf.fit_many(model, table, table["response"], by="run", shared=["kd"])
print(fits.shared)
print("\n95% interval of kd: {:.1f} to {:.1f}\n".format(*fits.shared.interval("kd")))
print(fits.to_pandas()[["signal", "signal_stderr", "blank", "blank_stderr"]].round(3))

fits.plot().savefig("binding.png")
print("\nThe picture is in binding.png")
