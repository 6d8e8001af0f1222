import logging
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=20, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
logging.getLogger("pandapower").setLevel(logging.ERROR)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of third-party nets, case files and feeders, which are not part of the repository."""
    folder = os.environ.get("PP_REDUCE_DATA")
    if not folder:
        pytest.skip("PP_REDUCE_DATA is not set")
    return Path(folder).resolve()
