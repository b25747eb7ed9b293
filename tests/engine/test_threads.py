import os
import subprocess
import sys

import pytest

from jaxgmm.engine import devices
from jaxgmm.engine.threads import threads

PINNED = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from jaxgmm.engine.threads import threads
print(threads())
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_a_process_that_is_pinned_to_one_core_has_one_thread():
    assert subprocess.check_output([sys.executable, "-c", PINNED], text=True).strip() == "1"


def test_every_device_has_a_thread(monkeypatch):
    monkeypatch.setattr(devices, "in_use", lambda: [None] * 2000)
    assert threads() == 2000
