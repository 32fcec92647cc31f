"""Neither the length of a run nor its cutting into blocks hides a fault. The data are from a separate model."""

import numpy as np
import pytest
from bench_model import MAP, laser, write_pulses, write_tags
from conftest import qdistill
from test_analyze import DECOY, SWABIAN, fails, record_pairs

PULSED = [*SWABIAN, *DECOY, "--pulse-rate", 1e7, "--key-basis", "z"]


@pytest.mark.parametrize("cut", [[], ["--block-seconds", 0.03]])
def test_a_long_loop_in_a_full_list_gives_no_key(tmp_path, cut):
    states, levels, tags = laser(
        np.random.default_rng(1), 1_500_000, hertz=1e7, transmittance=0.6, loop=500_000
    )
    files = [tmp_path / "alice.csv", tmp_path / "bob.bin"]
    write_pulses(files[0], np.tile(states, 3), np.tile(levels, 3))
    write_tags(files[1], tags)
    said = fails(
        3, "distill", *files, *PULSED, *cut, "--out", tmp_path / "keys", "--json"
    )
    assert "replays its memory" in said
    found = qdistill("analyze", *files, *PULSED)
    assert "repeats itself" in str(found["problems"]) and not found["key_estimate_bits"]
    assert not list((tmp_path / "keys").glob("*"))


def test_tags_outside_all_blocks_are_counted_and_their_channels_checked(tmp_path):
    files = record_pairs(tmp_path, 2, 2)
    late = [[4e12 + 1e6 * step, 1 if step < 7 else 6] for step in range(10)]
    write_tags(tmp_path / "late.bin", np.array(late))
    files[1].write_bytes(files[1].read_bytes() + (tmp_path / "late.bin").read_bytes())
    options = [*SWABIAN, "--alice-channels", MAP, "--block-seconds", 1.2]
    run = qdistill("distill", *files, *options, "--out", tmp_path / "keys")
    left_out = run["inputs"][1]["tallies"][-1]["left_out"]
    assert {entry["reason"]: entry["count"] for entry in left_out} == {
        "unmapped-channel": 3,
        "outside-blocks": 7,
    }
    for block in run["blocks"]:
        assert "unmapped-channels" in [own["code"] for own in block["findings"]]


def test_a_fault_of_the_devices_in_one_block_voids_the_others(tmp_path):
    files = record_pairs(tmp_path, 3, 2)
    records = np.fromfile(files[1], dtype="<i4").reshape(-1, 4)
    records[len(records) // 4, 1] = 6
    records.tofile(files[1])
    options = [*SWABIAN, "--alice-channels", MAP, "--block-seconds", 1.2]
    run = qdistill("distill", *files, *options, "--out", tmp_path / "keys")
    first, second = ({own["code"] for own in b["findings"]} for b in run["blocks"])
    assert "unmapped-channels" in first - second and "fault-in-run" in second


def test_a_public_pattern_begins_a_run_of_blocks(tmp_path):
    source = ["--pulse-rate", 1e7, "--sync-pulses", 4096]
    link = qdistill(
        "simulate", "--events", "--tags", *source, "--seed", 1, "--out", tmp_path
    )
    options = [link["alice"], link["bob"], "--bob-channels", MAP, *source, "--out"]
    whole = qdistill("distill", *options, tmp_path / "whole")
    run = qdistill("distill", *options, tmp_path / "cut", "--block-seconds", 0.1)
    assert [block["status"] for block in run["blocks"][:2]] == ["ok", "ok"]
    # One pulse in 32 is a place for synchronising, in the first block too.
    assert run["blocks"][0]["detections"] < 0.98 * whole["detections"] / 2
    assert (
        sum(block["detections"] for block in run["blocks"]) > 0.9 * whole["detections"]
    )
