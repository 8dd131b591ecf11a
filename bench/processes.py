"""Start processes that are pinned to cores. Linux only."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
CORES = sorted(os.sched_getaffinity(0))


def start(
    command: list[str], cores: int = 1, cache: str = "off", home: Path = ROOT
) -> subprocess.Popen[str]:
    """Run on that many cores, with that folder for compiled code, and the jaxsurv in ``home``."""
    threads = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), str(cores)
    )
    environment = {**os.environ, **threads, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    environment.update(JAXSURV_CACHE=cache, PYTHONDONTWRITEBYTECODE="")  # as after pip install
    pinned = ["taskset", "-c", ",".join(map(str, CORES[:cores])), *command]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(pinned, cwd=home, env=environment, **pipes)


def in_new_process(function: Callable[..., Any], *args: Any, cores: int = 1) -> Any:
    """Call a function of this package in a fresh interpreter."""
    call = f"from {function.__module__} import {function.__name__} as f; "
    call += f"import json; print(json.dumps(f(*{args!r})))"
    output = start([sys.executable, "-c", call], cores).communicate()[0]
    return json.loads(output.splitlines()[-1])


def peak_memory() -> int:
    """This process's largest resident size so far, in bytes."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
