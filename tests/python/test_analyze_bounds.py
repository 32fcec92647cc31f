"""The setup's lines that `analyze` writes must bound the flaws of a bench whose truth is known."""

import itertools
import tomllib

import numpy as np
import pytest
from bench_model import MAP, laser, write_pulses, write_tags
from conftest import qdistill
from test_analyze import DECOY, SWABIAN, record, record_pairs

PAIRS = [*SWABIAN, "--alice-channels", MAP]


def analyze(*args):
    found = qdistill("analyze", *args)
    return found, tomllib.loads(found["setup"])


def detectors(found):
    return found["alice"]["detectors"] + found["bob"]["detectors"]


def test_the_dead_time_outlasts_a_slow_recovery(tmp_path):
    files = record_pairs(tmp_path, 1, 4, dead_ns=25, recovery_ns=30)
    found, setup = analyze(*files, *PAIRS, "--dead-time-ns", 50)
    # The efficiency is 85% at 82 ns, and 97% at 130 ns.
    assert all(own["recovery_ns"] >= 82 for own in detectors(found))
    assert 130 <= setup["dead_time_ns"] <= 300 and "afterpulse" not in setup
    assert "dead_time_ns is 50" in str(found["problems"])
    _, setup = analyze(*files, *PAIRS, "--dead-time-ns", 135)
    assert setup["dead_time_ns"] == 135


def test_slow_afterpulses_are_counted_whole_or_not_bounded(tmp_path):
    files = record_pairs(tmp_path, 2, 6, afterpulse=0.02, afterpulse_ns=8000)
    found, setup = analyze(*files, *PAIRS)
    chances = [own["afterpulse"] for own in detectors(found)]
    assert np.mean(chances) == pytest.approx(0.02, abs=0.004)
    assert 0.02 <= setup["late_afterpulse"] <= setup["afterpulse"] < 0.045
    assert (
        found["key_estimate_bits"] == 0 and "afterpulse" in found["key_estimate_note"]
    )

    files = record_pairs(tmp_path, 3, 2, singles=4e5, afterpulse=0.2, afterpulse_ns=1e5)
    found, setup = analyze(*files, *PAIRS)
    assert setup["late_afterpulse"] == 0.5 and "no bound" in str(found["problems"])


def test_the_dead_time_waits_for_fast_afterpulses(tmp_path):
    files = record_pairs(tmp_path, 4, 6, afterpulse=0.01, afterpulse_ns=40)
    found, setup = analyze(*files, *PAIRS)
    late = 0.01 * np.exp(-(setup["dead_time_ns"] - 40) / 40)
    assert 120 <= setup["dead_time_ns"] <= 400 and 0.01 <= setup["afterpulse"] < 0.013
    assert late < setup["late_afterpulse"] < 0.003 and found["key_estimate_bits"] > 0


@pytest.mark.parametrize("hertz", [1e7, 2e7, 5e7])
def test_cable_delays_are_not_taken_for_memory(tmp_path, hertz):
    files = record(tmp_path, 5, 5_000_000, hertz=hertz, delays_ns=(0, 3.3, 1.1, -2.4))
    _, setup = analyze(*files, *SWABIAN, *DECOY, "--pulse-rate", hertz)
    assert 40 <= setup["dead_time_ns"] <= 100 and "afterpulse" not in setup


def test_declared_bounds_are_kept_unless_the_data_exceed_them(tmp_path):
    files = record(tmp_path, 6, 1_000_000, hertz=1e6, dark_hz=3000)
    given = [*files, *SWABIAN, "--pulse-rate", 1e6, "--estimate", "whole"]
    given += ["--passive-splitter", 0.25]
    found, setup = analyze(*given, "--dark-count-rate", 1, "--x-share", "0.01,0.6")
    assert 3000 <= setup[
        "dark_count_rate"
    ] < 4500 and "dark counts are declared" in str(found["problems"])
    assert setup["x_share"] == [0.01, 0.6] and "afterpulse" not in setup
    found, setup = analyze(*given, "--dark-count", 0.01, "--x-share", "0.4,0.6")
    assert setup["dark_count"] == 0.01 and "x_share" not in setup
    assert "x_share is declared" in str(found["problems"])


def test_a_declared_entangled_source_and_the_share_beside_a_pattern(tmp_path):
    rng = np.random.default_rng(7)
    states = rng.integers(0, 4, 400_000)
    states[:100_000] %= 2
    seen = np.flatnonzero(rng.random(len(states)) < 0.1)
    bases = rng.integers(0, 2, len(seen))
    bits = np.where(
        bases == states[seen] // 2, states[seen] % 2, rng.integers(0, 2, len(seen))
    )
    files = [tmp_path / "alice.csv", tmp_path / "bob.bin"]
    write_pulses(files[0], states, np.zeros_like(states))
    write_tags(
        files[1],
        np.c_[1e9 + 1e6 * seen + rng.normal(0, 100, len(seen)), 2 * bases + bits + 1],
    )
    found, setup = analyze(
        *files,
        *SWABIAN,
        "--pulse-rate",
        1e6,
        "--sync-pulses",
        100_000,
        "--estimate",
        "whole",
        "--entangled",
        "true",
    )
    assert found["alice"]["x_probability"] == pytest.approx(0.5, abs=0.012)
    assert setup["entangled"] is True


def test_a_decoy_that_is_brighter_than_declared_gives_no_estimate(tmp_path):
    files = record(tmp_path, 8, 1_000_000, means=(0.5, 0.25, 0))
    found, _ = analyze(*files, *SWABIAN, *DECOY, "--pulse-rate", 1e8)
    assert "impossible-gains" in [finding["code"] for finding in found["findings"]]
    assert found["key_estimate_bits"] == 0


@pytest.mark.parametrize(
    ("shift", "late", "needs"), [(0, 300, False), (1234, 300, True), (0, 970, True)]
)
def test_a_tagger_whose_count_is_shifted_gets_sync_every(tmp_path, shift, late, needs):
    states, levels, tags = laser(
        np.random.default_rng(9), 2_000_000, hertz=1e6, drift=0, dark_hz=0
    )
    files = [tmp_path / "alice.csv", tmp_path / "bob.csv"]
    write_pulses(files[0], states, levels)
    pulses, times = np.divmod((tags[:, 0] - 5e9) / 1e3 + late, 1e3)
    np.savetxt(
        files[1],
        np.c_[tags[:, 1], pulses + shift, times],
        "%d,%d,%.3f",
        header="input,pulse,late_ns",
        comments="",
    )
    setup = tmp_path / "setup.toml"
    columns = ["--tag-columns", "channel=input,sync=pulse,time=late_ns"]
    _, lines = analyze(
        *files,
        *columns,
        "--bob-channels",
        MAP,
        *DECOY,
        "--pulse-rate",
        1e6,
        "--dead-time-ns",
        50,
        "--write-setup",
        setup,
    )
    assert ("sync_every" in lines) == needs
    report = qdistill("distill", *files, "--setup", setup, "--out", tmp_path / "keys")
    assert report["secret_bits"] > 0


def test_every_map_with_a_detector_in_the_wrong_basis_is_put_right(tmp_path):
    files = record_pairs(tmp_path, 10, 0.3)
    for order in itertools.permutations([1, 2, 3, 4]):
        if set(order[:2]) != {1, 2}:
            wrong = "{}=Z0,{}=Z1,{}=X0,{}=X1".format(*order)
            found, _ = analyze(*files, *SWABIAN[:3], wrong, "--alice-channels", MAP)
            assert f'bob_channels = "{MAP}"' in "".join(found["problems"]), wrong


def test_plan_takes_the_setup_of_pairs(tmp_path):
    setup = tmp_path / "setup.toml"
    analyze(*record_pairs(tmp_path, 11, 1), *PAIRS, "--write-setup", setup)
    command = ["plan", "--setup", setup, "--loss", 10]
    looser = qdistill(*command, "--dark-count", 0.05)
    assert qdistill(*command)["secret_bits"] >= looser["secret_bits"] > 0


def test_a_written_mismatch_covers_a_basis_with_few_counts(tmp_path):
    rng = np.random.default_rng(1)
    files = [tmp_path / "alice.csv", tmp_path / "bob.csv"]
    # The second detector lacks 10% of 400 clicks in basis Z, and 5% of 40,000 in basis X.
    rows = [(0, 0)] * 400 + [(1, 0)] * 360 + [(0, 1)] * 40_000 + [(1, 1)] * 38_000
    bobs = rng.permutation(rows)
    # Alice sends in the other basis, where Bob's two detectors get equal light.
    alices = np.column_stack([rng.integers(0, 2, len(bobs)), 1 - bobs[:, 1]])
    for file, events in zip(files, [alices, bobs], strict=True):
        lines = [f"{at},{bit},{'ZX'[basis]}" for at, (bit, basis) in enumerate(events)]
        file.write_text("\n".join(["index,bit,basis", *lines]) + "\n")
    assert analyze(*files)[1]["detector_mismatch"] >= 0.1
