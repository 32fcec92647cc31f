"""Files as pandas, NumPy, SciPy, R, Octave and spreadsheet libraries write them.

Each form must give the very counts that the arrays behind it have.
"""

import json
import os
import struct
import subprocess

import numpy as np
import pandas as pd
import ptufile
import pytest
import scipy.io
from conftest import qdistill, run

PULSES = 6000
MAPS = ["--alice-channels=1=Z0,2=Z1,3=X0,4=X1", "--bob-channels=1=Z0,2=Z1,3=X0,4=X1"]
NUMBERED = "index=1,bit=2,basis=3"

rng = np.random.default_rng(1)
ALICE = pd.DataFrame(
    {
        "index": np.arange(PULSES) + 97_000,
        "bit": rng.integers(0, 2, PULSES),
        "basis": rng.integers(0, 2, PULSES),
    }
)
BOB = ALICE.assign(basis=rng.integers(0, 2, PULSES))
FLIPS = rng.random(PULSES) < np.where(ALICE.basis == BOB.basis, 0.01, 0.5)
BOB["bit"] = (ALICE.bit + FLIPS) % 2
SEEN = rng.random(PULSES) < 0.9
KEPT, WRONG = SEEN & (ALICE.basis == BOB.basis), ALICE.bit != BOB.bit
# Bob's bits if every basis had matched.
SIFTED = (ALICE[["bit"]] + (rng.random((PULSES, 1)) < 0.01)) % 2
SIFTED_ERRORS = (SIFTED.bit != ALICE.bit).sum()


def quoted(path):
    return json.dumps(str(path))


def in_r(code):
    def write(table, path):
        table.to_csv(plain := path.with_name("plain.csv"), index=False)
        read = (
            f"d <- read.csv({quoted(plain)}, colClasses='numeric'); f <- {quoted(path)}"
        )
        run("Rscript", "-e", f"{read}; {code}")

    return write


def in_octave(code):
    def write(table, path):
        table.to_csv(plain := path.with_name("plain.csv"), index=False, na_rep="NaN")
        names = "; ".join(f"{name} = m(:, {n + 1})" for n, name in enumerate(table))
        read = f"m = dlmread({quoted(plain)}, ',', 1, 0); {names}; f = {quoted(path)}"
        run("octave-cli", "--norc", "--no-history", "--eval", f"{read}; {code};")

    return write


def columns(table):
    return {name: column.to_numpy() for name, column in table.items()}


def csv(**options):
    return lambda table, path: table.to_csv(path, **options)


# A table with a header, in a file with this extension.
NAMED = {
    "pandas": ("csv", csv()),
    "pandas without index": ("csv", csv(index=False)),
    "pandas with NA": ("tsv", csv(sep="\t", na_rep="NA")),
    "pandas for Germany": ("csv", csv(sep=";", decimal=",", encoding="utf-8-sig")),
    "pandas in UTF-16": ("txt", csv(sep="\t", index=False, encoding="utf-16")),
    "pandas gzip": ("csv.gz", csv(index=False)),
    "pandas zip": ("csv.zip", csv(index=False)),
    "openpyxl": ("xlsx", lambda t, p: t.to_excel(p, engine="openpyxl")),
    "XlsxWriter": (
        "xlsx",
        lambda t, p: t.to_excel(p, engine="xlsxwriter", index=False),
    ),
    "savez": ("npz", lambda t, p: np.savez(p, **columns(t), note="run 7", rate=1e8)),
    "savez_compressed": ("npz", lambda t, p: np.savez_compressed(p, **columns(t))),
    "records": ("npy", lambda t, p: np.save(p, t.to_records(index=False))),
    "savetxt": ("txt", lambda t, p: np.savetxt(p, t, header=" ".join(t))),
    "savemat": ("mat", lambda t, p: scipy.io.savemat(p, columns(t) | {"note": "é"})),
    "savemat compressed": (
        "mat",
        lambda t, p: scipy.io.savemat(p, columns(t), do_compression=True),
    ),
    "R write.csv": ("csv", in_r("write.csv(d, f)")),
    "R write.csv2": ("csv", in_r("write.csv2(d, f, row.names=FALSE)")),
    "R write.table": ("txt", in_r("write.table(d, f)")),
    "R gzfile": ("csv.gz", in_r("write.csv(d, gzfile(f))")),
    "Octave -v6": ("mat", in_octave("clear m; save('-v6', f)")),
    "Octave -v7": ("mat", in_octave("clear m; save('-v7', f)")),
}
# The same with no names.
BARE = {
    "pandas": ("csv", csv(index=False, header=False)),
    "savetxt": ("txt", lambda t, p: np.savetxt(p, t)),
    "save by rows": ("npy", lambda t, p: np.save(p, np.ascontiguousarray(t))),
    "save by columns": ("npy", lambda t, p: np.save(p, np.ascontiguousarray(t.T))),
    "savemat": ("mat", lambda t, p: scipy.io.savemat(p, {"m": t.to_numpy()})),
    "R": ("txt", in_r("write.table(d, f, row.names=FALSE, col.names=FALSE)")),
    "Octave csvwrite": ("csv", in_octave("csvwrite(f, m)")),
    "Octave -ascii": ("txt", in_octave("save('-ascii', '-double', f, 'm')")),
    "Octave -text": ("txt", in_octave("save('-text', f, 'm')")),
}


def write(folder, form, tables):
    paths = [folder / f"{side}.{form[0]}" for side in ("alice", "bob")]
    for table, path in zip(tables, paths):
        form[1](table, path)
    return paths


def counts(files, *options):
    keys = files[0].with_name("keys")
    report = qdistill("distill", *files, "--out", keys, "--estimate=whole", *options)
    return report["sifted_bits"], report["corrected_errors"]


def with_gaps():
    return [ALICE, BOB.assign(bit=BOB.bit.where(SEEN), basis=BOB.basis.where(SEEN))]


EVENTS = KEPT.sum(), (KEPT & WRONG).sum()


@pytest.mark.parametrize("form", NAMED)
def test_events_with_missing_values(tmp_path, form):
    assert counts(write(tmp_path, NAMED[form], with_gaps())) == EVENTS


@pytest.mark.parametrize("form", BARE)
def test_events_by_the_numbers_of_their_columns(tmp_path, form):
    maps = f"--alice-columns={NUMBERED}", f"--bob-columns={NUMBERED}"
    assert counts(write(tmp_path, BARE[form], with_gaps()), *maps) == EVENTS


@pytest.mark.parametrize("form", ["pandas", "openpyxl"])
def test_a_filtered_frame_pairs_by_its_own_index(tmp_path, form):
    tables = [side.drop(columns="index") for side in (ALICE, BOB[SEEN])]
    named = [
        table.assign(basis=table.basis.map({0: "HV", 1: "RL"})) for table in tables
    ]
    assert counts(write(tmp_path, NAMED[form], named), "--basis-labels=HV,RL") == EVENTS


@pytest.mark.parametrize("form", [*NAMED.values(), *BARE.values()], ids=[*NAMED, *BARE])
def test_one_column_of_sifted_bits(tmp_path, form):
    files = write(tmp_path, form, [ALICE[["bit"]], SIFTED])
    assert counts(files) == (PULSES, SIFTED_ERRORS)


@pytest.mark.parametrize("form", NAMED)
def test_both_parties_in_one_file(tmp_path, form):
    table = pd.DataFrame({"alice": ALICE.bit, "bob": 1 - SIFTED.bit})
    files = write(tmp_path, NAMED[form], [table])[:1] * 2
    maps = "--alice-columns=bit=alice", "--bob-columns=bit=bob", "--invert-bob"
    assert counts(files, *maps) == (PULSES, SIFTED_ERRORS)


@pytest.mark.parametrize("form", [*NAMED.values(), *BARE.values()], ids=[*NAMED, *BARE])
def test_time_tags(tmp_path, form):
    plain = qdistill(
        "simulate", "--tags", "--seconds=0.05", "--seed=1", "--out", tmp_path / "plain"
    )
    files = [plain["alice"], plain["bob"]]
    tables = [pd.read_csv(file).rename(columns={"time_ps": "time"}) for file in files]
    found = qdistill(
        "coincide", *write(tmp_path, form, tables), *MAPS, "--time-unit=ps"
    )
    known = qdistill("coincide", *files, *MAPS)
    assert (found["table"], found["offset_ns"]) == (known["table"], known["offset_ns"])


def test_times_that_a_float_has_rounded_are_refused(tmp_path):
    times = 260_182_250_071_800_102 + 1001 * np.arange(100)
    np.savez(
        file := tmp_path / "run.npz", time=times.astype(float), channel=np.ones(100)
    )
    command = [os.environ["QDISTILL"], "inspect", file, "--time-unit=ps"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "rounded" in done.stderr


def assert_equal_to_ptufile(path, scratch):
    """The ends are equal, and every tag pairs with ptufile's within 3 ps."""
    with ptufile.PtuFile(path) as file:
        records = file.decode_records()
        tick = round(file.global_resolution * 1e12)
    records = records[records["channel"] >= 0]
    times = records["time"].astype(np.int64) * tick
    found = qdistill("inspect", path)
    assert [found[key] for key in ("tags", "first_ps", "last_ps")] == [
        len(times),
        times[0],
        times[-1],
    ]

    np.savez(
        theirs := scratch / "theirs.npz", time=times, channel=np.ones(len(times), int)
    )
    ours = [int(channel) for channel in found["channels"]] + [20, 21, 22]
    ours = ",".join(f"{n}={name}" for n, name in zip(ours, ["Z0", "Z1", "X0", "X1"]))
    options = "--time-unit=ps", "--window-ns=0.003", MAPS[1], f"--alice-channels={ours}"
    paired = qdistill("coincide", path, theirs, *options)
    assert paired["coincidences"] == 1 + (np.diff(times) > 10_000).sum()


@pytest.mark.parametrize(
    "kind", [0x10203, 0x10204, 0x1010204, 0x10205, 0x10206, 0x10207]
)
def test_random_ptu_records_have_the_times_that_ptufile_reads(tmp_path, kind):
    is_old = kind == 0x10203
    shift, wrap, overflow = (
        (28, 210_698_240, 15 << 28) if is_old else (25, 33_552_000, 127 << 25)
    )
    records, draw = [], np.random.default_rng(kind)
    for _ in range(3000):
        ticks = np.sort(
            draw.choice(wrap // 5000, 2, replace=False)
        ) * 5000 + draw.integers(1000, size=2)
        records += [int(draw.integers(4)) << shift | int(time) for time in ticks]
        records.append(overflow | (0 if is_old else int(draw.integers(1, 4))))

    def entry(name, code, form, value):
        return struct.pack(f"<32siI{form}", name.encode(), -1, code, value)

    header = [
        b"PQTTTR\0\0" + b"1.0.00\0\0",
        entry("Measurement_Mode", 0x10000008, "q", 2),
        entry("TTResultFormat_TTTRRecType", 0x10000008, "q", kind),
        entry("TTResultFormat_BitsPerRecord", 0x10000008, "q", 32),
        entry("MeasDesc_GlobalResolution", 0x20000008, "d", 4e-12),
        entry("TTResult_NumberOfRecords", 0x10000008, "q", len(records)),
        entry("Header_End", 0xFFFF0008, "q", 0),
    ]
    (path := tmp_path / "run.ptu").write_bytes(
        b"".join(header) + np.array(records, "<u4").tobytes()
    )
    assert_equal_to_ptufile(path, tmp_path)
