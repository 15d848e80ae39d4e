"""How long `kerbwatch demo --hours 2 --exit` takes, from an empty folder."""

import statistics
import tempfile
import time

from tests.support.processes import kerbwatch


def run_s():
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        kerbwatch("demo", "--hours", "2", "--exit", "--data-dir", folder)
        return time.perf_counter() - started


if __name__ == "__main__":
    median_s = statistics.median(run_s() for _ in range(3))
    print(f"demo, 3 stations × 2 hours: {median_s:.1f} s (median of 3)")
