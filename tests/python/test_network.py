"""Two network namespaces, joined by a wire in this process that delays, loses and cuts packets."""

import fcntl
import os
import random
import select
import struct
import subprocess
import threading
import time
from collections import deque
from contextlib import ExitStack

import pytest
from conftest import daemons, qdistill, wait_until

HOSTS = ["192.0.2.1", "192.0.2.2"]
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


class Wire(threading.Thread):
    def __init__(self, ends):
        super().__init__(daemon=True)
        self.ends, self.delay, self.loss, self.lost, self.running = (
            ends,
            0.01,
            0.02,
            0,
            True,
        )

    def run(self):
        rng, under_way = random.Random(1), deque()
        while self.running:
            wait = under_way[0][0] - time.monotonic() if under_way else 0.05
            for end in select.select(self.ends, [], [], max(wait, 0))[0]:
                packet = os.read(end, 65536)
                if rng.random() < self.loss:
                    self.lost += 1
                else:
                    under_way.append(
                        (time.monotonic() + self.delay, sum(self.ends) - end, packet)
                    )
            while under_way and under_way[0][0] <= time.monotonic():
                os.write(*under_way.popleft()[1:])


def ip(*args):
    subprocess.run(["ip", *args], check=True)


@pytest.fixture
def network():
    """The wire, and for each namespace the words that run a command inside it."""
    if os.geteuid() != 0:
        pytest.skip("only root can make namespaces")
    names, ends = [f"qd{os.getpid()}{side}" for side in "ab"], []
    with ExitStack() as cleanup:
        for name, host in zip(names, HOSTS):
            ip("netns", "add", name)
            cleanup.callback(ip, "netns", "delete", name)
            ends.append(os.open("/dev/net/tun", os.O_RDWR))
            cleanup.callback(os.close, ends[-1])
            fcntl.ioctl(
                ends[-1],
                TUNSETIFF,
                struct.pack("16sH22x", name.encode(), TUN_WITHOUT_HEADER),
            )
            ip("link", "set", name, "netns", name)
            ip("-n", name, "address", "add", f"{host}/24", "dev", name)
            for device in (name, "lo"):
                ip("-n", name, "link", "set", device, "up")
        wire = Wire(ends)
        wire.start()
        yield wire, [["ip", "netns", "exec", name] for name in names]
        wire.running = False
        wire.join()


def test_the_link_recovers_from_partitions_and_the_pools_agree(network, tmp_path):
    wire, insides = network
    pair = qdistill("init", tmp_path, "--alice-host", HOSTS[0], "--bob-host", HOSTS[1])
    configs = [pair[side]["config"] for side in ("alice", "bob")]

    def at(side, *args):
        return qdistill(*args, "--config", configs[side], inside=insides[side])

    def statuses():
        return [at(side, "status")["links"][0] for side in (0, 1)]

    def submit(batch, *options):
        files = qdistill(
            "simulate",
            "--out",
            tmp_path,
            "--bits",
            200_000,
            "--qber",
            0.02,
            "--seed",
            batch,
        )
        at(0, "submit", "--batch", batch, files["alice"])
        return at(1, "submit", "--batch", batch, files["bob"], *options)

    def agreed():
        views = [
            [status[name] for name in ("stored_bits", "auth_bits", "blocks_ok")]
            for status in statuses()
        ]
        return views[0] == views[1]

    def collect(side, keys):
        assert (
            at(side, "key", "fetch", *[key["key_ID"] for key in keys["keys"]]) == keys
        )

    with daemons(configs, insides=insides):
        assert submit(1, "--wait")["status"] == "ok"
        # The first partition ends before either side gives up on the connection, and the others after.
        for batch, master, outlasts in [(10, 0, False), (20, 1, True), (30, 0, True)]:
            keys = at(master, "key", "get", "--number", 3)
            submit(batch, "--wait")
            for number in range(batch + 1, batch + 6):
                submit(number)
            wire.loss = 1
            if outlasts:
                wait_until(
                    lambda: not any(status["connected"] for status in statuses())
                )
            else:
                time.sleep(2)
            collect(1 - master, keys)
            wire.loss = 0.02
            wait_until(lambda: all(status["connected"] for status in statuses()))
            assert submit(batch + 6, "--wait")["status"] == "ok"
            wait_until(
                lambda: not any(status["blocks_in_flight"] for status in statuses())
            )
            wait_until(agreed)
        collect(0, at(1, "key", "get", "--size", statuses()[0]["stored_bits"]))
        assert [status["stored_bits"] for status in statuses()] == [0, 0]
    assert wire.lost > 20
