"""The study in examples/illness_death.py. illness_death.R is the same one. It prints each mean."""

import runpy

import jaxsurv as js

trial = runpy.run_path("examples/illness_death.py")["trial"]
means = js.simulate(trial, {"hazard_ratio": [1.0, 0.65]}, replicates=5000, seed=1).means()
print(means.to_csv(columns=["mean", "mean_mcse"], header=False, index=False))
