"""Real daemons for other people's clients. QDISTILL names the binary."""

import json
import os
import socket
import subprocess
import time
from contextlib import ExitStack

import pytest


def qdistill(*args):
    command = [os.environ["QDISTILL"], *map(str, args), "--json"]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=120).stdout
    )


def free_base_port():
    for base in range(19_000, 21_000, 20):
        try:
            with ExitStack() as sockets:
                for port in range(base, base + 20):
                    sockets.enter_context(socket.create_server(("127.0.0.1", port)))
            return base
        except OSError:
            continue
    raise RuntimeError("no ports are free")


def wait_for_link(site):
    for _ in range(600):
        try:
            if qdistill("status", "--config", site["config"])["links"][0]["connected"]:
                return
        except subprocess.CalledProcessError:
            pass
        time.sleep(0.05)
    raise TimeoutError("the link did not open")


@pytest.fixture
def linked(tmp_path):
    """Alice's and Bob's objects from `init`, with their daemons running and linked."""
    pair = qdistill("init", tmp_path, "--base-port", free_base_port())
    sites = pair["alice"], pair["bob"]
    with ExitStack() as daemons:
        for site in sites:
            daemon = subprocess.Popen(
                [os.environ["QDISTILL"], "serve", "--config", site["config"]]
            )
            daemons.enter_context(daemon)
            daemons.callback(daemon.kill)
        for site in sites:
            wait_for_link(site)
        yield sites


@pytest.fixture
def stocked(linked, tmp_path):
    """The same, with key in store."""
    alice, bob = linked
    files = qdistill(
        "simulate", "--out", tmp_path, "--bits", 200_000, "--qber", 0.02, "--seed", 1
    )
    qdistill("submit", "--config", alice["config"], "--batch", 1, files["alice"])
    qdistill("submit", "--config", bob["config"], "--batch", 1, files["bob"], "--wait")
    return linked
