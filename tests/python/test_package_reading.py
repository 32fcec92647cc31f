"""The package's account of what it reads, and its limits."""

import tracemalloc

import numpy as np
import pytest
import qdistill

TIMES = 27 * 86_400 * 10**12 + 1001 * np.arange(100)
TAGS = {"time (ps)": TIMES, "channel": np.ones(100, int)}


def test_inspect_gives_the_account_and_read_warns_of_its_findings():
    table = TAGS | {"event_type": 4 * (np.arange(100) == 50)}
    found = qdistill.inspect(table).as_dict()
    assert found["account"][0] == {
        "unit": "rows",
        "read": 100,
        "used": 99,
        "left_out": [{"reason": "overflow", "count": 1, "names": []}],
    }
    assert [finding["code"] for finding in found["findings"]] == ["lost-tags"]
    with pytest.warns(qdistill.Doubt, match="lost tags"):
        assert qdistill.read(table)["time_ps"].tolist() == np.delete(TIMES, 50).tolist()
    assert qdistill.inspect([0, 1, 1]).bits == 3


def test_long_doubles_keep_their_digits():
    table = TAGS | {"time (ps)": TIMES.astype(np.longdouble)}
    assert qdistill.read(table)["time_ps"].tolist() == TIMES.tolist()


HUGE = np.broadcast_to(np.int64(1), 2**30 + 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: qdistill.distill(HUGE, HUGE[:]),
        lambda: qdistill.reconcile(HUGE, HUGE),
        lambda: qdistill.read({"bit": HUGE, "basis": HUGE}),
        lambda: qdistill.read(range(2**31)),
        lambda: qdistill.read(np.broadcast_to(np.uint8(1), 2**27 + 1), format="packed"),
    ],
)
def test_oversized_input_is_refused_before_it_is_copied(call):
    tracemalloc.start()
    with pytest.raises(ValueError, match="more than the 1073741824 bits"):
        call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20
