"""Cuts the power of a busy node whose store is on a loop-mounted ext4 image.

A cut freezes the daemon, copies the image without a sync, and goes on from the copy, so
it loses the page cache. It neither tears sectors nor loses a disk's own cache.

It needs root and loop devices:

    apt install --no-install-recommends e2fsprogs mount
    QDISTILL=$(command -v qdistill) pytest tests/field/test_power_loss.py
"""

import base64
import filecmp
import http.client
import itertools
import json
import os
import random
import signal
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest
from conftest import background, free_base_port, qdistill, run, wait_until

CUTS, SEED = 40, 1


class Disk:
    def __init__(self, folder):
        self.folder, self.image = folder, folder.with_suffix(".img")
        self.copy = folder.with_suffix(".copy")
        folder.mkdir(mode=0o700)
        run("mkfs.ext4", "-b4096", "-Elazy_itable_init=0", self.image, "128M")
        self.mount()
        folder.chmod(0o700)
        (folder / "lost+found").rmdir()
        run("sync", "--file-system", folder)

    def mount(self):
        # The journal's timer must not commit what the daemon did not sync.
        run("mount", "-o", "loop,commit=600", self.image, self.folder)

    def close(self):
        run("umount", self.folder)
        self.image.unlink()

    def capture(self):
        """Copies the image as it was at one moment, even if the kernel writes back."""

        def is_steady():
            run("cp", "--sparse=always", self.image, self.copy)
            return filecmp.cmp(self.image, self.copy, shallow=False)

        wait_until(is_steady)

    def reboot(self):
        self.close()
        self.copy.rename(self.image)
        self.mount()


def test_a_cut_loses_what_was_not_synced(tmp_path):
    with closing(Disk(tmp_path / "disk")) as disk:
        kept, lost = disk.folder / "kept", disk.folder / "lost"
        kept.write_bytes(b"old")
        run("sync", kept, disk.folder)
        with kept.open("r+b") as file:
            file.write(b"new")
        lost.write_bytes(b"new")
        disk.capture()
        disk.reboot()
        assert kept.read_bytes() == b"old" and not lost.exists()


def pieces(key):
    return {int.from_bytes(key[at : at + 8]) for at in range(len(key) - 7)}


class Node:
    """A daemon with its disk, and what its application has been given."""

    def __init__(self, site, peer, cleanup, sealed):
        self.site, self.peer, self.cleanup = site, peer, cleanup
        self.config = config = Path(site["config"])
        # Quick blocks, so that cuts fall before, in and after them.
        text = config.read_text().replace("= 1000000\n", "= 50000\n")
        self.sealed = sealed
        if sealed:
            (config.parent / "seal.key").write_bytes(os.urandom(32))
            text = text.replace("\nstore = ", '\nseal_key = "seal.key"\nstore = ')
        config.write_text(text.replace('= "auto"', '= "cascade"'))
        self.disk = cleanup.enter_context(closing(Disk(config.parent / "store")))
        self.tls = ssl.create_default_context(cafile=site["ca"])
        self.tls.load_cert_chain(site["cert"], site["key"])
        self.drawn, self.fetched, self.waiting, self.cut_off = [], {}, {}, {}

    def start(self):
        command = os.environ["QDISTILL"], "serve", "--config", self.config
        self.daemon = self.cleanup.enter_context(background(*command))

    def status(self):
        return qdistill("status", "--config", self.config)["links"][0]

    def is_linked(self):
        assert self.daemon.poll() is None
        with suppress(subprocess.CalledProcessError):
            status = self.status()
            assert not status["stopped"], status["problem"]
            return status["connected"]

    def lose_power(self, stop):
        self.daemon.send_signal(signal.SIGSTOP)
        stop.set()
        os.waitpid(self.daemon.pid, os.WUNTRACED)
        self.disk.capture()
        self.daemon.kill()
        self.daemon.wait()
        self.disk.reboot()

    def connect(self):
        rest = self.site["rest"]
        return closing(http.client.HTTPSConnection(rest, context=self.tls, timeout=30))

    def ask(self, connection, route, refusal, **body):
        """The keys by their IDs, or none after the one refusal that is expected."""
        path, head = f"/api/v1/keys/{self.peer}/{route}", "application/json"
        connection.request("POST", path, json.dumps(body), {"Content-Type": head})
        response = connection.getresponse()
        reply = json.load(response)
        assert response.status in (200, refusal), reply
        return {k["key_ID"]: base64.b64decode(k["key"]) for k in reply.get("keys", [])}

    def draw(self, connection, other, number=1, size=256):
        keys = self.ask(connection, "enc_keys", 503, number=number, size=size)
        self.drawn += keys.values()
        other.waiting.update(keys)
        return keys

    def fetch(self, connection, id, may_be_gone=False):
        refusal = 400 if may_be_gone else None
        keys = self.ask(connection, "dec_keys", refusal, key_IDs=[{"key_ID": id}])
        assert not keys.keys() & self.fetched.keys(), "a key was fetched twice"
        self.fetched.update(keys)
        return keys.get(id)

    def work(self, other, rng, stop):
        with self.connect() as connection:
            try:
                while not stop.wait(rng.uniform(0, 0.002)):
                    if rng.random() < 0.4 or not self.waiting:
                        self.draw(connection, other, rng.randint(1, 3))
                        continue
                    id = rng.choice(list(self.waiting))
                    self.cut_off[id] = self.waiting.pop(id)
                    assert self.fetch(connection, id) == self.cut_off[id]
                    del self.cut_off[id]
            except (OSError, http.client.HTTPException):
                assert stop.is_set()

    def check_erasure(self):
        files = [file for file in self.disk.folder.rglob("*") if file.is_file()]
        data = b"".join(file.read_bytes() for file in files)
        # Any 15 bytes of a key cover an aligned word.
        words = {int.from_bytes(data[at : at + 8]) for at in range(0, len(data), 8)}
        for key in [*self.drawn, *self.fetched.values()]:
            assert words.isdisjoint(pieces(key)), "a delivered key is on the disk"
        for key in self.waiting.values():
            is_clear = bool(words & pieces(key))
            assert is_clear != self.sealed, "only a seal hides a held key"

    def check_fetches(self, again, leave):
        with self.connect() as connection:
            for id in list(self.fetched)[again]:
                assert self.fetch(connection, id, may_be_gone=True) is None
            while self.cut_off:
                id, key = self.cut_off.popitem()
                assert self.fetch(connection, id, may_be_gone=True) in (key, None)
            for id in list(self.waiting)[leave:]:
                assert self.fetch(connection, id) == self.waiting.pop(id)


def feed(nodes, batches, stop):
    while not stop.wait(0.05):
        batch = str(next(batches))
        command = [os.environ["QDISTILL"], "simulate", "--bits=50000", "--qber=0.02"]
        command += ["--seed", batch, "--first-batch", batch, "--feed"]
        command += [node.config for node in nodes]
        done = subprocess.run(command, capture_output=True, timeout=60, check=False)
        assert done.returncode == 0 or stop.is_set(), done.stderr


def stock(nodes, batches):
    """Makes a block, after those of all the batches that are queued."""
    options = "--bits=200000", "--qber=0.02", "--first-batch", next(batches), "--wait"
    qdistill("simulate", *options, "--feed", *(node.config for node in nodes))


def cut_while_busy(nodes, victim, batches, rng):
    stop = threading.Event()
    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(feed, nodes, batches, stop)]
        for node, other in (nodes, nodes[::-1]):
            jobs.append(
                pool.submit(node.work, other, random.Random(rng.random()), stop)
            )
        time.sleep(rng.uniform(0.05, 0.8))
        victim.lose_power(stop)
        for job in jobs:
            job.result()


@pytest.mark.parametrize("side", [0, 1], ids=["alice", "bob"])
@pytest.mark.parametrize("sealed", [False, True], ids=["clear", "sealed"])
def test_the_promises_outlast_power_cuts(side, sealed, tmp_path):
    pair = qdistill("init", tmp_path, "--base-port", free_base_port())
    rng, batches, cut_off = random.Random(SEED + side), itertools.count(1), 0
    with ExitStack() as cleanup:
        ends = ("alice", "bob"), ("bob", "alice")
        nodes = [Node(pair[own], peer, cleanup, sealed) for own, peer in ends]
        victim = nodes[side]
        for node in nodes:
            node.start()
        wait_until(lambda: all(node.is_linked() for node in nodes))
        for cut in range(CUTS):
            # On a busy machine, few of the other blocks end before their cut.
            if cut % 5 == 0:
                stock(nodes, batches)
            cut_while_busy(nodes, victim, batches, rng)
            cut_off += len(victim.cut_off)
            # Before the start, which would finish an erasure.
            victim.check_erasure()
            victim.start()
            wait_until(lambda: all(node.is_linked() for node in nodes))
            for node in nodes:
                node.check_fetches(again=slice(-20, None), leave=5)

        # After the resets Alice pauses, so queued batches may still become blocks.
        stock(nodes, batches)
        wait_until(lambda: not any(node.status()["blocks_in_flight"] for node in nodes))
        # All that is left of the pool must be new, and equal at both ends.
        with victim.connect() as connection:
            for size in (65536, 4096, 256):
                while victim.draw(connection, nodes[1 - side], size=size):
                    pass
        for node in nodes:
            node.check_fetches(again=slice(None), leave=0)
            node.check_erasure()
            assert node.status()["stored_bits"] < 256
            assert len(node.fetched) > 5 * CUTS and node.status()["blocks_ok"] > 5
        keys = [pieces(key) for node in nodes for key in node.drawn]
        assert len(set().union(*keys)) == sum(map(len, keys)), "bytes were drawn twice"
        blocks = victim.status()["blocks_ok"]
        print(f"{len(keys)} keys, {blocks} blocks, {cut_off} fetches cut off")
