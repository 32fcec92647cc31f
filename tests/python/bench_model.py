"""An optical bench in NumPy, which shares nothing with qdistill's simulator. Times are in picoseconds."""

import numpy as np

MAP = "1=Z0,2=Z1,3=X0,4=X1"


def detect(
    rng,
    times,
    detectors,
    span,
    *,
    delays_ns=(0, 0, 0, 0),
    jitter=60,
    dark_hz=200,
    dead_ns=40,
    afterpulse=0.0,
    afterpulse_ns=100,
    recovery_ns=0,
):
    """Returns the times and channels of the tags that photons at these detectors give."""
    tags = []
    for detector in range(4):
        own = times[detectors == detector]
        own = own + rng.normal(0, jitter, len(own))
        own = np.concatenate(
            [
                own,
                rng.uniform(*span, rng.poisson(dark_hz * (span[1] - span[0]) * 1e-12)),
            ]
        )
        parents = own[rng.random(len(own)) < afterpulse]
        own = np.sort(
            np.concatenate(
                [
                    own,
                    parents
                    + 1e3 * dead_ns
                    + rng.exponential(1e3 * afterpulse_ns, len(parents)),
                ]
            )
        )
        own = own[np.diff(own, prepend=-np.inf) >= 1e3 * dead_ns]
        if recovery_ns:
            since = np.diff(own, prepend=-np.inf) / 1e3 - dead_ns
            own = own[rng.exponential(recovery_ns, len(own)) < since]
        tags.append(
            np.column_stack(
                [own + 1e3 * delays_ns[detector], np.full(len(own), detector + 1)]
            )
        )
    tags = np.concatenate(tags)
    return tags[np.argsort(tags[:, 0])]


def measure(rng, states, x_arm, error):
    """Returns the detector of each photon in these states, which are numbered as the detectors are."""
    bases = rng.random(len(states)) < x_arm
    flips = rng.random(len(states)) < np.where(bases == states // 2, error, 0.5)
    return 2 * bases + (states % 2 ^ flips)


def laser(
    rng,
    pulses,
    *,
    hertz=1e8,
    means=(0.5, 0.1, 0),
    transmittance=0.1,
    loop=None,
    lit=None,
    drift=20e-6,
    **bench,
):
    """Returns Alice's states and intensity indices, and Bob's tags. A fifth of her pulses are of basis X."""
    count = loop or pulses
    states = (rng.integers(0, 2, count) + 2 * (rng.random(count) < 0.2)).astype(
        np.uint8
    )
    levels = rng.choice(3, count, p=[0.7, 0.2, 0.1]).astype(np.uint8)
    photons = np.sort(
        rng.integers(0, pulses, rng.poisson(pulses * means[0] * transmittance))
    )
    photons = photons[
        rng.random(len(photons)) * means[0] < np.array(means)[levels[photons % count]]
    ]
    if lit:
        photons = photons[lit(photons / hertz)]
    period = 1e12 / hertz * (1 + drift)
    detectors = measure(rng, states[photons % count], 0.3, 0.01)
    efficiencies = np.array(bench.pop("efficiencies", (1, 1, 1, 1)))
    seen = rng.random(len(photons)) < efficiencies[detectors]
    tags = detect(
        rng,
        5e9 + photons[seen] * period,
        detectors[seen],
        (0, 5e9 + pulses * period),
        **bench,
    )
    return states, levels, tags


def pairs(
    rng,
    seconds,
    *,
    rate=4e4,
    singles=6e4,
    offset=3e8,
    drift=5e-6,
    delays_ns=((0,) * 4,) * 2,
    **bench,
):
    """Returns Alice's and Bob's tags of entangled pairs."""
    span = (1e9, 1e9 + seconds * 1e12)
    times = rng.uniform(*span, rng.poisson(rate * seconds))
    hers = rng.integers(0, 4, len(times))
    sides = []
    for detectors, delays in zip(
        [hers, measure(rng, hers, 0.5, 0.015)], delays_ns, strict=True
    ):
        sides.append(
            detect(
                rng,
                times,
                detectors,
                span,
                delays_ns=delays,
                dark_hz=singles / 4,
                jitter=200,
                **bench,
            )
        )
    sides[1][:, 0] = sides[1][:, 0] * (1 + drift) + offset
    return sides


def write_tags(path, tags):
    rows = np.zeros(
        len(tags), dtype=[("type", "<u4"), ("channel", "<i4"), ("time", "<i8")]
    )
    rows["time"], rows["channel"] = np.round(tags[:, 0]), tags[:, 1]
    rows.tofile(path)


def write_pulses(path, states, levels):
    rows = np.full((len(states), 6), ord(","), dtype=np.uint8)
    rows[:, 0], rows[:, 2], rows[:, 4], rows[:, 5] = (
        48 + states % 2,
        48 + states // 2,
        48 + levels,
        10,
    )
    path.write_bytes(b"bit,basis,intensity\n" + rows.tobytes())
