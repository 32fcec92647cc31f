"""The Python package under bad input, Ctrl-C and threads."""

import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings

import numpy as np
import pandas as pd
import pytest
import qdistill

BITS = np.random.default_rng(1).integers(2, size=4000, dtype=np.uint8)
TEXT = "".join(map(str, BITS))


def spoiled(value, kind=float):
    array = BITS.astype(kind)
    array[77] = value
    return array


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (spoiled(2, np.uint8), "bob: the element at index 77 is not 0 or 1"),
        (spoiled(-1, np.int64), "index 77"),
        (spoiled(256, np.int16), "index 77"),
        (spoiled(0.5), "index 77"),
        (spoiled(np.nan), "index 77"),
        (spoiled(None, object), "index 77"),
        (spoiled("x", str), "index 77"),
        (pd.Series(spoiled(np.nan)).astype("Int64"), "index 77"),
        (BITS.astype(complex), "type complex128"),
        (BITS.astype("M8[s]"), "type datetime64"),
        (np.ma.masked_equal(spoiled(9), 9), "masked"),
        (BITS[:-1], "Alice has 4000 bits and Bob 3999"),
        (BITS.reshape(2, -1), "shape"),
        (BITS.reshape(2, 2, -1), "shape"),
        ([], "0 bits"),
        (np.zeros((0, 3)), "0 bits"),
        ([list(BITS), [0]], "rows differ"),
        ([{"bit": 1}] * 4000, "index 0"),
        (None, "NoneType"),
        (7, "type int"),
        (iter(BITS), "must be an array"),
        ({}, "one length"),
        ({"bit": BITS, "basis": BITS[:5]}, "one length"),
        ({"bit": BITS, "basis": BITS}, "the same kind"),
        ({"bit": spoiled(3), "basis": BITS}, "bob, row 77: the bit is not 0 or 1"),
        (
            {"bit": BITS, "basis": BITS, "double_click": spoiled(3)},
            "row 77: the columns double_click",
        ),
        ({"bit": BITS, "basis": BITS, "cross_click": BITS}, "passive_splitter"),
        (
            pd.DataFrame(np.c_[BITS, BITS], columns=["bit", "bit"]),
            "two columns of one name",
        ),
        (pd.DataFrame({"bit": [], "basis": []}), "no bits"),
        ("no-such--file", "no-such--file: cannot be read"),
        ("nul\0", "cannot be read"),
        (b"", "no bits"),
        (TEXT + "2", "is neither a path nor"),
        ("0b" + TEXT[:40], "is neither a path nor"),
        (np.packbits(BITS[:256]).tobytes().hex(), "is neither a path nor"),
        ("bit\n" + "\n".join(TEXT[:20]), "is neither a path nor"),
        ({"bit": pd.Series(BITS), "basis": pd.Series(BITS)[::-1]}, "indexes differ"),
    ],
)
def test_bad_data_is_named_and_not_shown(data, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        qdistill.distill(BITS, data)
    shown = "".join(traceback.format_exception(caught.value))
    assert TEXT[:12] not in "".join(filter(str.isdigit, shown))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: qdistill.distill(BITS, BITS, estimat="whole"),
            "no keyword 'estimat'; did you mean 'estimate'",
        ),
        (
            lambda: qdistill.distill(BITS, BITS, estimate="all"),
            "'all' for 'estimate': the estimate must be",
        ),
        (lambda: qdistill.distill(BITS, BITS, eps_sec=2), "eps_sec"),
        (lambda: qdistill.distill(BITS, BITS, eps_sec=float("nan")), "eps_sec"),
        (lambda: qdistill.distill(BITS, BITS, test_bits=-5), "'-5' for 'test_bits'"),
        (lambda: qdistill.distill(BITS, BITS, test_bits=4000), "test_bits is 4000"),
        (
            lambda: qdistill.distill(BITS, BITS, invert_bob="no"),
            "invert_bob must be True or False",
        ),
        (lambda: qdistill.distill(BITS, BITS, intensities=BITS), "not this ndarray"),
        (lambda: qdistill.distill(BITS, BITS, family=b"secret"), "not this bytes"),
        (lambda: qdistill.distill(BITS, BITS, window_ns=1), "required.*bob_channels"),
        (lambda: qdistill.distill(BITS, BITS, source="decoy"), "needs its intensities"),
        (
            lambda: qdistill.coincide(BITS, BITS),
            "alice_channels and bob_channels are needed",
        ),
        (lambda: qdistill.reconcile(BITS, BITS[1:]), "the same number"),
        (lambda: qdistill.reconcile(BITS, BITS, reconciler="turbo"), "ldpc, cascade"),
        (lambda: qdistill.reconcile(BITS, BITS, error_rate=3), "from 0 to 0.5"),
        (lambda: qdistill.reconcile(BITS, BITS, qber=0.1), "no keyword 'qber'"),
        (
            lambda: qdistill.reconcile(BITS, {"bit": BITS, "basis": BITS}),
            "sifted bits are needed",
        ),
        (
            lambda: qdistill.hash(BITS, BITS, 100),
            "the seed must have 3999 bits, but has 4000",
        ),
        (lambda: qdistill.hash(BITS, BITS, 5000), "5000"),
        (lambda: qdistill.hash(BITS, BITS, -1), "output_bits must be a whole number"),
        (lambda: qdistill.hash(BITS, BITS, 1.5), "output_bits must be a whole number"),
        (lambda: qdistill.hash(BITS, BITS, 10, family="sha"), "family"),
        (lambda: qdistill.hash(BITS, BITS, 10, input_bits=5), "input_bits is 5"),
        (lambda: qdistill.hash(b"\xff", BITS[:4], 2, input_bits=5), "pad"),
        (lambda: qdistill.key_length(key_bits=10), "test_bits is missing"),
        (lambda: qdistill.plan(distance=-1), "'distance': it must be a number from 0"),
        (lambda: qdistill.plan(pulses=1e6, block_bits=5), "pulses cannot be used with"),
        (lambda: qdistill.simulate(bits=8, qber=0, distance=5), "required: events"),
        (lambda: qdistill.simulate(events=True, eve="time-shift"), "detector_mismatch"),
        (lambda: qdistill.read(b"0f" * 99), "give format hex"),
        (lambda: qdistill.plan().plot("time"), "against"),
        (lambda: qdistill.simulate(), "required.*bits"),
        (lambda: qdistill.simulate(bits=10**30, qber=0), "bits"),
        (lambda: qdistill.read({"bit": BITS, "basis": BITS}, side="eve"), "alice"),
        (
            lambda: qdistill.read({"time": np.arange(99), "channel": [1] * 99}),
            "time_unit",
        ),
    ],
)
def test_a_bad_keyword_is_named_as_a_keyword(call, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        call()
    assert "--" not in str(caught.value)


@pytest.mark.filterwarnings("ignore::qdistill.Doubt")
def test_short_input_gives_a_verdict():
    for bits in [*range(1, 12), 64, 300]:
        for keywords in [
            {},
            {"estimate": "whole"},
            {"estimate": "whole", "b_step": True},
        ]:
            with pytest.raises((qdistill.NoKey, ValueError)):
                qdistill.distill(BITS[:bits], BITS[1 : bits + 1], **keywords)
        assert np.array_equal(
            qdistill.reconcile(BITS[:bits], BITS[:bits]).bits, BITS[:bits]
        )


@pytest.mark.parametrize(
    "call",
    [
        "qdistill.simulate(tags=True, seconds=1e5, pair_rate=1, single_rate=3e3, qcrypto=True)",
        "qdistill.simulate(events=True, pulses=2**30)",
        "qdistill.hash(np.ones(10**6), np.ones(qdistill.seed_bits(10**6, 17_000, family='trevisan')), 17_000, family='trevisan')",
        "qdistill.distill(endless(), [0])",
    ],
)
def test_ctrl_c_stops_a_long_call_and_its_thread(call):
    script = f"""
import os, subprocess, time, numpy as np, qdistill
def endless():
    global feeder
    feeder = subprocess.Popen(["yes", "# a comment"], stdout=subprocess.PIPE)
    return f"/dev/fd/{{feeder.stdout.fileno()}}"
def workers():
    names = [open(f"/proc/self/task/{{task}}/comm").read() for task in os.listdir("/proc/self/task")]
    return names.count("qdistill\\n")
try:
    print(flush=True)
    {call}
except KeyboardInterrupt:
    time.sleep(1)
    print(workers(), qdistill.key_length(bound="leftover-hash", min_entropy=500).secret_bits > 0)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(1.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60) == ("0 True\n", "")
        finally:
            child.kill()


def test_other_threads_run_during_a_call(tmp_path):
    """The call can end only once another Python thread has written its input."""
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Timer(0.2, (tmp_path / "pipe").write_text, [TEXT])
    writer.start()
    assert np.array_equal(qdistill.read(tmp_path / "pipe"), BITS)
    writer.join()


def test_one_array_for_both_sides_and_alices_double_clicks_do_not_pass_quietly():
    bits = np.random.default_rng(1).integers(0, 2, 50_000)
    with pytest.warns(qdistill.Doubt) as caught:
        qdistill.distill(bits, bits)
    assert any("NOT SECRET" in str(doubt.message) for doubt in caught)
    table = {"bit": BITS, "basis": BITS[::-1]}
    with pytest.raises(ValueError, match="alice, row"):
        qdistill.distill({**table, "double_click": BITS}, table)


def test_indexes_and_late_times_are_kept_whole():
    table = pd.DataFrame({"state": BITS[:9], "basis": BITS[9:18]})[2::3]
    named = table.rename_axis("index").assign(run=1).set_index("run", append=True)
    for data in table, dict(table), table.set_axis([2.0, 5.0, 8.0]), named:
        with warnings.catch_warnings(action="ignore"):
            events = qdistill.read(data, side="bob", columns={"bit": "state"})
        assert list(events["index"]) == [2, 5, 8]
    times = np.arange(100, dtype=np.uint64) * np.uint64(1001) + np.uint64(2**60)
    for kind in np.int8, float:
        tags = qdistill.read((times, BITS[:100].astype(kind)), time_unit="ps")
        assert np.array_equal(tags["time_ps"], times.astype(np.int64))


@pytest.mark.parametrize("kind", [np.int64, np.float32])
def test_a_wrong_element_far_into_an_array_is_named(kind):
    bits = np.ones(300_000, kind)
    bits[270_001] = 3
    with pytest.raises(ValueError, match="index 270001 "):
        qdistill.distill(bits, bits)
