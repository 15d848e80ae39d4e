import os

import pytest
from hypothesis import settings

from tests.support.needs import NO_SHARED_FOLDER

pytest_plugins = ["tests.support.fixtures"]

# Tests run side by side, and OpenBLAS's idle threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def _fail_a_skip_in_ci(report):
    """CI installs every package, so there a skip is a fault, unless all of ../shared is absent."""
    if report.skipped and os.environ.get("CI") and NO_SHARED_FOLDER not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))
