"""Two devices that feed their daemons, and go on through a restart of either daemon or of themselves.

    python device.py ALICE_CONFIG BOB_CONFIG BATCHES

A simulator stands in for the optics. Real devices are two programs, which agree on each number
over their own channel.
"""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import qdistill

T = TypeVar("T")
PATIENCE_SECONDS = 60


def patiently(call: Callable[[], T]) -> T:
    """Tries again while a daemon is down or full."""
    deadline, pause = time.monotonic() + PATIENCE_SECONDS, 0.1
    while True:
        try:
            return call()
        except qdistill.Unavailable as error:
            if time.monotonic() > deadline:
                raise
            print(f"trying again: {error}", file=sys.stderr, flush=True)
            time.sleep(pause)
            pause = min(2 * pause, 5)


def first_free(devices: list[qdistill.Device]) -> int:
    """A counter of the device's own would start again from 1."""
    return max(patiently(device.next_batch) for device in devices)


def deliver(device: qdistill.Device, batch: qdistill.Batch) -> None:
    """A reply may be lost, so the same batch is sent again, and never under a new number."""
    patiently(partial(device.submit, batch))


def main(configs: list[str], batches: int) -> None:
    devices = [patiently(partial(qdistill.Device, config)) for config in configs]
    number = first_free(devices)
    with ThreadPoolExecutor(2) as sides:
        for _ in range(batches):
            recorded = qdistill.simulate(bits=1_000_000, qber=0.02)
            both = [
                device.batch(number, bits) for device, bits in zip(devices, recorded)
            ]
            try:
                list(sides.map(deliver, devices, both))
                print(f"batch {number} is queued", flush=True)
                number += 1
            except qdistill.NumberUsed as error:
                # One daemon may have taken its half, so these bits are given up.
                print(f"batch {number} is dropped: {error}", file=sys.stderr)
                number = first_free(devices)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(sys.argv[1:3], int(sys.argv[3]))
