"""Code for different CPUs must give the same results.

`save FILE` keeps seeded beams with their results from the code that NUMBA_CPU_NAME selects.
`check FILE...` estimates those beams again, and fails if the results differ.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

from fmcw_lidar_ros.studies.reproduce.cases import Case
from fmcw_lidar_ros.studies.reproduce.random_sensors import random_case

# The paper's sensor, and each kind of sweep in I/Q and in real samples. All reach down to noise.
CASES = [Case(ranges=(2, 590), snr_db=(-18, 30)), *map(random_case, range(12))]
BEAMS = 300
# Rounding differs with fused multiplication, which tips the rare decision that is a near tie.
MOST_TIPPED = 0.002
SAME_RANGE = 0.05  # Of the stated deviation.


def save(path):
    beams = [case.beams(BEAMS) for case in CASES]
    results = [(each, case.estimate(each)) for case, each in zip(CASES, beams, strict=True)]
    path.write_bytes(pickle.dumps(results))


def check(path):
    changed, apart = [], []
    for case, (beams, theirs) in zip(CASES, pickle.loads(path.read_bytes()), strict=True):
        ours = case.estimate(beams)
        changed.extend(ours.status != theirs.status)
        apart.extend((abs(ours.range - theirs.range) / ours.range_std)[ours.valid & theirs.valid])
    moved = np.greater(apart, SAME_RANGE)
    print(
        f"{path.stem}: {sum(changed)} of {len(changed)} beams have another status, and "
        f"{moved.sum()} of {len(moved)} ranges differ by over {SAME_RANGE} deviations "
        f"(median {np.median(apart):.1g}, greatest {max(apart):.2g})"
    )
    assert np.mean(changed) <= MOST_TIPPED
    assert moved.mean() <= MOST_TIPPED


if __name__ == "__main__":
    command, *names = sys.argv[1:]
    for name in names:
        {"save": save, "check": check}[command](Path(name))
