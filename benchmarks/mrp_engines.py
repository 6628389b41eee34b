"""Laplace against Stan on the 2018 CES poll: python benchmarks/mrp_engines.py DATA

DATA is the directory of public data sets that the tests read.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_header, print_row

import fabtables

OPTIONS = {"domain": "state", "y": "positive", "n": "total", "population_count": "total"}
TERMS = {"fixed": "sex,repvote", "varying": "race,age,edu"}


def main(directory):
    poll = pd.read_csv(directory / "CES_data_aggregated.csv")
    codes = pd.read_csv(directory / "fips_state.csv", dtype=str).set_index("state").fips
    poll["state"] = poll.state.map(codes)
    print_header("Engine", "Seconds")
    limits = {}
    for engine in ("stanli", "laplace"):
        start = time.perf_counter()
        fit = fabtables.fit(poll, directory / "pstrat_poll.csv", engine=engine, **OPTIONS, **TERMS)
        print_row(engine, f"{time.perf_counter() - start:.1f}")
        limits[engine] = fit.domains[["fab_lower", "fab_upper"]].to_numpy(float)
    gaps = np.abs(limits["laplace"] - limits["stanli"]).max(axis=1) / np.ptp(limits["stanli"], 1)
    median_gap, max_gap = np.nanmedian(gaps), np.nanmax(gaps)
    print(f"\nLaplace's FAB limits differ by {median_gap:.1%} of the width, at most {max_gap:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fabtables.FabtablesWarning)
    main(Path(sys.argv[1], "ces2018-poll"))
