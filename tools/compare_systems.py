"""Check that another Python, such as an emulated one, runs in lanes and gets this one's answers.

    python tools/compare_systems.py FOLDER/python

Both are started outside the checkout, so each uses the jaxsurv that is installed in it.
"""

import json
import subprocess
import sys
import tempfile

import numpy as np

WORK = """
import json, logging, platform
import jax, jax.numpy as jnp
import jaxsurv as js

routes = set()
logger = logging.getLogger("jaxsurv")
logger.setLevel("INFO")
logger.addFilter(lambda record: routes.add(record.getMessage().partition(": ")[2]))

def trial(key, n):
    for_x, for_frailty, for_times = jax.random.split(key, 3)
    x = jax.random.multivariate_normal(for_x, jnp.zeros(2), 0.5 + 0.5 * jnp.eye(2), (n,))
    truth = js.WeibullPH(1.5, 0.1 * jax.random.gamma(for_frailty, 2.0, (n,)))
    time, event = js.sample(for_times, n, truth, js.FixedTime(5), x=x, beta=[0.5, 0.0])
    fit = js.core.cox(time, event, x)
    return {"estimate": fit.params[0], "se": fit.se_sandwich[0]}

fit = js.fit("Surv(time, status) ~ age", js.datasets.stanford_heart(), family="boxcox")
study = js.simulate(trial, {"n": [100]}, replicates=64, seed=1).replicates[["estimate", "se"]]
numbers = {"Box-Cox fit": [*fit.params, *fit.cov("sandwich").to_numpy().ravel()]}
numbers["study"] = study.to_numpy().ravel().tolist()
about = f"{platform.system()} {platform.machine()}, from {js.__file__}"
print(json.dumps({"about": about, "routes": sorted(routes), "numbers": numbers}))
"""


def answers(python: str) -> dict[str, list[float]]:
    """Run the work in that Python, and stop unless all of it ran in lanes."""
    with tempfile.TemporaryDirectory() as elsewhere:
        output = subprocess.check_output([python, "-c", WORK], cwd=elsewhere, text=True)
    report = json.loads(output)
    print(f"{report['about']}: {', '.join(report['routes'])}")
    if report["routes"] != ["lanes"]:
        sys.exit("Some of the work did not run in lanes.")
    return report["numbers"]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    here, there = answers(sys.executable), answers(sys.argv[1])
    for name, expected in here.items():
        difference = np.max(np.abs(np.divide(there[name], expected) - 1))
        print(f"{name}: the largest relative difference is {difference:.1e}")
        if not difference < 1e-9:
            sys.exit("The two systems disagree.")
