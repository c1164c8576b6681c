"""Fit a table that no process can hold: 3 million rows by 200 covariates, on two local workers of 2 GB each.

    python benchmarks/partitions.py [--rows 3000000] [--learners glm auto] [--kill]

With --kill, each fit is repeated while a worker is killed. It needs 5 GB of temporary disk space.
"""

import argparse
import os
import resource
import signal
import tempfile
import threading
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy.special import expit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

ROWS = 50_000


def partition(number):
    rng = np.random.default_rng(number)
    x = rng.normal(size=(200, ROWS))
    z = rng.binomial(1, expit(0.5 * x[0]))
    s = rng.binomial(1, expit(2 * z - 1 + 0.5 * x[1]))
    y = x[0] + x[1] + z * (1 + s) + rng.normal(size=ROWS)
    return pd.DataFrame(x.T).add_prefix("x").assign(y=y, z=z, s=s)


def timed(name, work):
    start, result = time.perf_counter(), work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"| {name} | {time.perf_counter() - start:.0f} s | client's peak so far {peak:.2f} GB |", flush=True)
    return result


def main(options, client, folder):
    dd.from_map(partition, range(options.rows // ROWS), meta=partition(0).iloc[:0]).to_parquet(folder, compression=None)
    data = timed("building the data", lambda: DoubleMLPCEData(dd.read_parquet(folder), "y", "z", "s"))
    for learner in options.learners:
        pce = DoubleMLPCE(data, learner, learner, learner, random_state=0)
        coef = timed(learner, pce.fit).coef
        print("The true effects are 2, 1 and 2.", pce.summary, sep="\n", flush=True)
        if options.kill:
            victim = next(iter(client.run(os.getpid).values()))
            threading.Timer(30, os.kill, (victim, signal.SIGKILL)).start()
            again = timed(f"{learner}, losing a worker", pce.fit).coef
            assert victim not in client.run(os.getpid).values()
            print(f"Largest difference: {np.abs(again - coef).max():.1g}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--learners", nargs="+", default=["glm", "auto"])
    parser.add_argument("--kill", action="store_true")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, memory_limit="2 GB", **local) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        main(parser.parse_args(), client, folder)
