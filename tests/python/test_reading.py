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
