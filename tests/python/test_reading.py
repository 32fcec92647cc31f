"""What real programs write is used or named, and no file makes the command abort."""

import json
import os
import struct
import subprocess
import zipfile

import numpy as np
import openpyxl
import ptufile
import pytest
import scipy.io
from conftest import qdistill, run

ROWS = 3000
rng = np.random.default_rng(1)
BIT, BASIS = rng.integers(0, 2, (2, ROWS))
TIMES = 260_182_250_071_800_102 + np.cumsum(rng.integers(1, 10**6, ROWS))
CHANNELS = rng.integers(1, 5, ROWS)


def attempt(*args, cap="unlimited"):
    """The exit code and the JSON, with so many KiB of address space."""
    shell = ["sh", "-c", f'ulimit -v {cap} && exec "$0" "$@" --json']
    command = [*shell, os.environ["QDISTILL"], *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode in (0, 2, 3), done.stderr
    return done.returncode, json.loads(done.stdout)


def refusal(*args, **options):
    code, document = attempt(*args, **options)
    assert code == 2, document
    return document["error"]


def left_out(document, unit):
    (tally,) = (tally for tally in document["account"] if tally["unit"] == unit)
    return {part["reason"]: part["names"] for part in tally["left_out"]}


def voiding(document):
    return [found["code"] for found in document["findings"] if found["voids_secrecy"]]


def in_octave(path, code):
    values = f"bit = mod((1:{ROWS})', 2); basis = double(mod((1:{ROWS})', 3) == 0)"
    script = f"{values}; f = {json.dumps(str(path))}; {code};"
    run("octave-cli", "--norc", "--no-history", "--eval", script)
    return path


def test_inspect_shows_the_account_to_a_person_and_to_a_program(tmp_path):
    file = tmp_path / "bob.csv"
    file.write_text("Run 7\nindex,bit,basis,note\n1,0,Z,a\n2,,,b\n# end\n")
    text = run(os.environ["QDISTILL"], "inspect", file).stdout
    assert "rows: 5 read, 1 used; 1 header; 1 title (line 1); 1 comment" in text
    assert left_out(qdistill("inspect", file), "columns") == {"ignored": ['"note"']}


@pytest.mark.parametrize(
    "basis",
    [
        np.array(["Z", "X"], object)[BASIS],
        np.array(["rectilinear", "diagonal"])[BASIS],
        BASIS[:-1],
        BASIS + 0j,
    ],
    ids=["cells", "letters", "shorter", "complex"],
)
def test_a_mat_files_basis_never_vanishes(tmp_path, basis):
    scipy.io.savemat(file := tmp_path / "run.mat", {"bit": BIT, "basis": basis})
    assert 'the array "basis"' in refusal("inspect", file)


def test_a_structure_is_judged_by_what_it_holds(tmp_path):
    small = {"rate": 1e8, "operator": "A", "delays": np.arange(4.0)}
    for name, fields, reason in [
        ("settings", small, "parameter"),
        ("more", small | {"inner": {"level": BASIS}}, "unread-array"),
    ]:
        variables = {"bit": BIT, "basis": BASIS, name: fields}
        scipy.io.savemat(file := tmp_path / "run.mat", variables, do_compression=True)
        found = qdistill("inspect", file)
        assert left_out(found, "arrays") == {reason: [f'"{name}"']}
        assert voiding(found) == ["unread-data"] * (reason != "parameter")


def test_intensities_in_half_floats_are_read(tmp_path):
    levels = rng.integers(0, 3, ROWS).astype(np.float16)
    np.savez(file := tmp_path / "run.npz", bit=BIT, basis=BASIS, intensity=levels)
    assert qdistill("inspect", file)["has_intensities"]


def test_octaves_text_is_read_only_if_it_has_one_variable(tmp_path):
    file = tmp_path / "run.mat"
    both = in_octave(file, "save(f, 'bit', 'basis')")
    assert '"bit", "basis"' in refusal("inspect", both)
    logical = in_octave(file, "bit = logical(bit); save(f, 'bit')")
    assert qdistill("inspect", logical)["bits"] == ROWS


def test_a_mat_file_of_version_4_is_named(tmp_path):
    scipy.io.savemat(file := tmp_path / "run.mat", {"bit": BIT * 1.0}, format="4")
    assert "version 4" in refusal("inspect", file)


@pytest.mark.parametrize(
    ("name", "kind", "scale"),
    [("time (ps)", "i8", 1), ("time_µs", "i8", 10**6), ("time_ps", np.longdouble, 1)],
)
def test_numpys_field_names_and_long_doubles_keep_every_digit(
    tmp_path, name, kind, scale
):
    table = np.zeros(ROWS, [(name, kind), ("channel", "u1")])
    table[name] = TIMES // scale
    table["channel"] = CHANNELS
    np.save(file := tmp_path / "run.npy", table)
    found = qdistill("inspect", file)
    assert [found["first_ps"], found["last_ps"]] == [*TIMES[[0, -1]] // scale * scale]


def test_seconds_are_exact_in_long_doubles_and_refused_in_float32(tmp_path):
    file = tmp_path / "run.npz"
    np.savez(file, time_s=TIMES.astype(np.longdouble) / 10**12, channel=CHANNELS)
    assert qdistill("inspect", file)["last_ps"] == TIMES[-1]
    np.savez(file, time_s=np.float32((TIMES - TIMES[0]) / 1e12), channel=CHANNELS)
    assert "rounded" in refusal("inspect", file)


def test_a_formatted_empty_cell_changes_nothing(tmp_path):
    book = openpyxl.Workbook()
    for bit in BIT:
        book.active.append([int(bit)])
    book.active.cell(5, 300).font = openpyxl.styles.Font(bold=True)
    book.save(file := tmp_path / "run.xlsx")
    assert qdistill("inspect", file)["bits"] == ROWS


@pytest.mark.parametrize(
    ("member", "start", "piece", "cause"),
    [
        ("worksheets/sheet1", b"<row><c><v>", b"1", "a cell of over"),
        ("worksheets/sheet1", b"", b"<a>", "nested"),
        ("sharedStrings", b"<sst>", b"<si/>", "strings"),
    ],
    ids=["huge cell", "deep nesting", "empty strings"],
)
def test_a_swollen_workbook_is_refused_within_512_mib(
    tmp_path, member, start, piece, cause
):
    with zipfile.ZipFile(file := tmp_path / "run.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", rng.bytes(1 << 20))
        swollen = start + piece * ((100 << 20) // len(piece))
        book.writestr(f"xl/{member}.xml", swollen, zipfile.ZIP_DEFLATED, 1)
    assert cause in refusal("inspect", file, cap=512 << 10)


def test_three_million_shuffled_events_are_read_within_512_mib(tmp_path):
    index = rng.permutation(3_000_000)
    np.savez(file := tmp_path / "run.npz", index=index, bit=index % 2, basis=index % 2)
    assert attempt("inspect", file, cap=512 << 10)[1]["events"] == len(index)


def ragged(values):
    parts = np.empty(10, dtype=object)
    parts[:] = [part.tolist() for part in np.split(values, 10)]
    return parts


EVENTS = {"bit": BIT, "basis": BASIS}
TAGS = {"time_ps": TIMES, "channel": CHANNELS}


@pytest.mark.parametrize(
    ("arrays", "codes"),
    [
        (EVENTS | {"level": ragged(BASIS)}, ["unread-data"]),
        (TAGS | {"missed_events": [18234]}, ["unread-data"]),
        (TAGS | {"overflow": 1}, ["unread-data"]),
        (TAGS | {"overflow": np.ones(ROWS, int)}, ["unread-data"]),
        (TAGS | {"lost": np.arange(ROWS) // 100}, ["unread-data"]),
        (TAGS | {"valid": np.zeros(ROWS, int)}, ["unread-data"]),
        (TAGS | {"time_ps_2": TIMES[:500]}, ["unread-data"]),
        (TAGS | {"keep": BIT | BASIS}, ["unread-data"]),
        (TAGS | {"intensity": BIT}, ["undeclared-laser"]),
        (TAGS | {"overflow": 0, "histogram": np.arange(100)}, []),
        (EVENTS | {"transmission": [0.1, 0.2], "detection_efficiency": [0.8, 0.8]}, []),
        ({"key": BIT, "notes": "A sentence about the run. " * 4}, []),
    ],
)
def test_an_array_beside_the_data_voids_secrecy_only_if_it_could_bear_on_it(
    tmp_path, arrays, codes
):
    np.savez(tmp_path / "run.npz", **arrays)
    assert voiding(qdistill("inspect", tmp_path / "run.npz")) == codes


def test_a_structure_and_a_cell_array_are_judged_by_all_that_they_hold(tmp_path):
    file = tmp_path / "run.mat"
    scipy.io.savemat(file, EVENTS | {"params": {"rate": 1e6, "mu": 0.5}})
    assert voiding(qdistill("inspect", file)) == ["undeclared-laser"]
    scipy.io.savemat(file, EVENTS | {"level": ragged(BASIS)})
    assert voiding(qdistill("inspect", file)) == ["unread-data"]


def test_a_second_archive_in_one_file_and_an_endless_name_are_refused(tmp_path):
    file = tmp_path / "run.npz"
    with file.open("wb") as both:
        np.savez(both, intensity=BIT)
        np.savez(both, **EVENTS)
    assert "follows another" in refusal("inspect", file)
    np.savez(file, **{"n" * 60_000: BIT}, **EVENTS)
    assert "255 bytes" in refusal("inspect", file)


@pytest.mark.parametrize(
    ("text", "flags", "codes"),
    [
        (
            "bit,intensity\n" + "1,0\n0,1\n" * 20,
            ["--columns=bit=bit"],
            ["undeclared-laser"],
        ),
        (
            "# basis\n" + "1\n0\n" * 20 + "# bit\n" + "0\n1\n" * 20,
            [],
            ["doubtful-layout"],
        ),
        ("1.0e+00\n# 0.0e+00\n0.0e+00\n", [], ["unread-data"]),
        ("1\n" + "#" * 40 + "\n0\n", [], []),
        ("index,bit,basis\n1,0,Z\n#2,1,Z # wrong\n3,1,X\n", [], ["unread-data"]),
        ("# 1 ps\n# t c\n1000 1\n2000 2\n", ["--time-unit=ps"], []),
    ],
)
def test_a_line_or_column_of_text_voids_secrecy_only_if_it_could_bear_on_it(
    tmp_path, text, flags, codes
):
    (tmp_path / "run.txt").write_text(text)
    assert voiding(qdistill("inspect", tmp_path / "run.txt", *flags)) == codes


def test_an_empty_cell_among_a_workbooks_bits_is_a_missing_value(tmp_path):
    book = openpyxl.Workbook()
    for value in ["bit", *BIT[:50].tolist(), None, *BIT[50:99].tolist()]:
        book.active.append([value])
    book.save(tmp_path / "bits.xlsx")
    assert voiding(qdistill("inspect", tmp_path / "bits.xlsx")) == ["unread-data"]


def test_a_long_block_is_distilled_or_refused_within_a_limit_on_memory(tmp_path):
    qdistill("simulate", "--out", tmp_path, "--bits", 2**27, "--qber", 0.01)
    files = tmp_path / "alice.bin", tmp_path / "bob.bin"
    command = "distill", *files, "--reconciler=cascade", "--out", tmp_path / "keys"
    assert "split it" in refusal(*command, cap=256 << 10)
    assert attempt(*command, cap=512 << 10)[1]["secret_bits"] > 2**26


def t3_file(path, kind, records, period, tick):
    def entry(name, value):
        code, form = (
            (0x20000008, "d") if isinstance(value, float) else (0x10000008, "q")
        )
        return struct.pack(f"<32siI{form}", name.encode(), -1, code, value)

    entries = {
        "Measurement_Mode": 3,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": kind,
        "TTResultFormat_BitsPerRecord": 32,
        "MeasDesc_GlobalResolution": period,
        "MeasDesc_Resolution": tick,
        "TTResult_NumberOfRecords": len(records),
    }
    header = b"".join(entry(*item) for item in entries.items())
    end = struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)
    path.write_bytes(
        b"PQTTTR\0\x001.0.00\0\0" + header + end + records.astype("<u4").tobytes()
    )
    return path


def random_t3_records(kind):
    """Photons on four inputs, with markers and rollovers among them."""
    own = np.random.default_rng(kind)
    what = own.choice(3, 400, p=[0.6, 0.1, 0.3])
    inputs, marks = own.integers(0, 4, 400), own.integers(1, 16, 400)
    if kind == ptufile.PtuRecordType.PicoHarpT3:
        pulses, ticks = own.integers(0, 1 << 16, 400), own.integers(0, 1 << 12, 400)
        photons = (inputs + 1) << 28 | ticks << 16 | pulses
        return np.choose(what, [photons, 15 << 28 | marks << 16 | pulses, 15 << 28])
    pulses, ticks = own.integers(0, 1 << 10, 400), own.integers(0, 1 << 15, 400)
    photons = inputs << 25 | ticks << 10 | pulses
    rollovers = 127 << 25 | pulses * (inputs > 0)
    return np.choose(what, [photons, (64 + marks) << 25 | pulses, rollovers])


@pytest.mark.parametrize(
    "kind",
    [kind for kind in ptufile.PtuRecordType if kind.name.endswith("T3")],
    ids=lambda kind: kind.name,
)
def test_t3_times_are_those_of_ptufile(tmp_path, kind):
    records = random_t3_records(kind)
    period, tick = 1 / 4_999_937, float(np.float32(4e-12))
    file = t3_file(tmp_path / "run.ptu", kind, records, period, tick)
    with ptufile.PtuFile(file) as theirs:
        decoded = theirs.decode_records()
        seconds = decoded["time"] * theirs.global_resolution
        seconds += decoded["dtime"] * theirs.tcspc_resolution
    (photons,) = np.nonzero(decoded["channel"] >= 0)
    found = qdistill("inspect", file)
    channels = np.bincount(decoded["channel"][photons])
    assert found["channels"] == {str(n + 1): count for n, count in enumerate(channels)}
    assert found["markers"] == np.count_nonzero(decoded["marker"])
    assert found["sync_period_ps"] == period * 1e12
    # `inspect` shows only the last time, so the file is cut after several of its photons.
    for last in photons[::20]:
        t3_file(file, kind, records[: last + 1], period, tick)
        assert abs(qdistill("inspect", file)["last_ps"] - seconds[last] * 1e12) < 0.51


def test_a_folder_is_one_recording_unless_its_files_overlap(tmp_path):
    parts = np.split(np.arange(ROWS), 12)
    for number, rows in enumerate(parts, 1):
        file = tmp_path / f"run_{number}.npz"
        np.savez(file, time_ps=TIMES[rows], channel=CHANNELS[rows])
    (tmp_path / "notes.txt").write_text("Aligned at 9.\n")
    found = qdistill("inspect", tmp_path)
    assert (found["tags"], found["steps_back"]) == (ROWS, 0)
    assert [found["first_ps"], found["last_ps"]] == [*TIMES[[0, -1]]]
    assert left_out(found, "files") == {"other-file": ['"notes.txt"']}
    np.savez(tmp_path / "run_13.npz", time_ps=TIMES[-9:], channel=CHANNELS[-9:])
    assert "run_13.npz: repeats" in refusal("inspect", tmp_path)


def test_a_table_of_pulses_is_described_with_or_without_their_period(tmp_path):
    (file := tmp_path / "bob.csv").write_text("input,pulse,late_ns\n1,2,54.5\n2,7,60\n")
    found = qdistill("inspect", file)
    assert (found["channels"], found["seconds"]) == ({"1": 1, "2": 1}, None)
    assert "--reference-period-ns" in found["warnings"][0]
    found = qdistill("inspect", file, "--reference-period-ns", 2000)
    assert (found["first_ps"], found["last_ps"]) == (4_054_500, 14_060_000)
    assert found["warnings"] == []
