import copy
import gc
import logging
import os
import sys
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from pandapower import pandapowerNet
from pandapower.networks import power_system_test_cases

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],  # most examples are seeds, which shrinking makes no simpler
)
settings.load_profile("seeded")
logging.getLogger("pandapower").setLevel(logging.ERROR)
# A net is thousands of small objects, and collecting them at the default pace takes much of the tests' time.
gc.set_threshold(100_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def quick_loading():
    """pandapower takes most of a second to load the smallest net. Build each empty table and bundled net only once."""
    tables, load = {}, cache(power_system_test_cases.from_json)

    def empty_tables(structure):
        for name, types in structure.items():
            if isinstance(types, dict):
                if (key := repr(types)) not in tables:
                    tables[key] = create({name: types})[name]
                structure[name] = tables[key].copy()
        return structure

    with pytest.MonkeyPatch.context() as patch:
        if create := getattr(pandapowerNet, "create_dataframes", None):
            patch.setattr(pandapowerNet, "create_dataframes", staticmethod(empty_tables))
        for module in ("power_system_test_cases", "mv_oberrhein"):
            target = sys.modules[f"pandapower.networks.{module}"]
            patch.setattr(target, "from_json", lambda *path, **options: copy.deepcopy(load(*path, **options)))
        yield


@pytest.fixture(scope="session")
def data_dir():
    """The folder of third-party nets, case files and feeders, which are not part of the repository."""
    folder = os.environ.get("PP_REDUCE_DATA")
    if not folder:
        pytest.skip("PP_REDUCE_DATA is not set")
    return Path(folder).resolve()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _failed_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_skipped_in_ci((yield))


def _failed_if_skipped_in_ci(report):
    """A skip would let CI pass without having run the test."""
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"CI must run every test, but: {report.longrepr[-1]}"
    return report
