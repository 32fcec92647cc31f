"""Tests that need root and the system's own tools. They are not part of CI."""

import importlib.util
import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

spec = importlib.util.spec_from_file_location(
    "common", Path(__file__).parents[1] / "python/conftest.py"
)
common = importlib.util.module_from_spec(spec)
spec.loader.exec_module(common)
ROOT, run, qdistill = common.ROOT, common.run, common.qdistill
daemons, free_base_port = common.daemons, common.free_base_port
wait_until = common.wait_until


@pytest.fixture(autouse=True)
def root():
    if os.geteuid() != 0:
        pytest.skip("only root can make namespaces and mounts")


@contextmanager
def background(*command, **options):
    """A process, which is killed at the end with all of its children."""
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
