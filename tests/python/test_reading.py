"""What real programs write is used or named, and no file makes the command abort."""

import json
import os
import subprocess
import zipfile

import numpy as np
import openpyxl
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
