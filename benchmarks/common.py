"""Shared benchmark helpers: simulated areas, timing, and Markdown table output."""

import os
import subprocess
import sys
import time

import numpy as np
from scipy import special, stats


def simulate_areas(row_count, seed=0):
    """Return columns with n log-uniform from 5 to 1,000, μ uniform from −4.5 to 1, τ log-uniform
    from 0.1 to 1, and y drawn from the prior."""
    rng = np.random.default_rng(seed)
    n = np.rint(np.exp(rng.uniform(np.log(5), np.log(1000), row_count))).astype(int)
    mu = rng.uniform(-4.5, 1, row_count)
    tau = np.exp(rng.uniform(np.log(0.1), 0, row_count))
    y = rng.binomial(n, special.expit(rng.normal(mu, tau)))
    return {"n": n, "y": y, "mu": mu, "tau2": tau**2}


def measure_seconds(workload, repeats=3):
    """Return the minimum wall-clock time of `repeats` calls of `workload`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        workload()
        times.append(time.perf_counter() - start)
    return min(times)


def run_scipy_baseline(rows):
    """Return Clopper and Pearson's classical limits, by two calls of scipy.stats.beta.ppf."""
    n, y, ppf = rows["n"], rows["y"], stats.beta.ppf
    return ppf(0.025, y, n - y + 1), ppf(0.975, y + 1, n - y)


def run_python(*arguments, cwd=None, **environment):
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{process.stderr.decode()}")


def run_command(*arguments, **environment):
    run_python("-m", "fabtables", *arguments, **environment)


# On Linux a child inherits its parent's peak RSS, so a small intermediate process measures it.
_MEASUREMENT_SCRIPT = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure_command(*arguments, **environment):
    """Return the seconds and the peak megabytes of one `fabtables` command."""
    return measure_python("-m", "fabtables", *arguments, **environment)


def measure_python(*arguments, **environment):
    command = [sys.executable, "-c", _MEASUREMENT_SCRIPT, sys.executable, *map(str, arguments)]
    elapsed, peak_mb = subprocess.check_output(command, env=os.environ | environment).split()
    return float(elapsed), int(peak_mb) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
