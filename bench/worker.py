"""One contender in its own process. For each path on stdin it runs once, writes its answers there,
and prints the seconds taken and its peak memory in bytes. Status 3 means it is not installed.
"""

import sys
import time
from pathlib import Path

import numpy as np

from bench.peers import PEERS
from bench.processes import peak_memory


def main(job: str, folder: str, name: str, count: str) -> None:
    data = {path.stem: np.load(path) for path in Path(folder).glob("*.npy")}
    if name == "jaxsurv":
        from bench import ours
    else:
        function = PEERS[job][name][1]
        sets = [{key: a[i] for key, a in data.items() if a.ndim} for i in range(int(count))]
    for path in sys.stdin:
        started = time.perf_counter()
        try:
            answers = getattr(ours, job)(data) if name == "jaxsurv" else [function(d) for d in sets]
        except ModuleNotFoundError:
            sys.exit(3)
        seconds = time.perf_counter() - started
        np.asarray(answers, float).tofile(path.strip())
        print(seconds, peak_memory(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
