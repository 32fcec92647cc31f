"""Installing the command, the library and the wheel outside the checkout. It replaces the binary that QDISTILL names, so it runs last."""

import os
import shutil
import sys
from pathlib import Path

from conftest import ROOT, assert_demo_runs, run

# The shared target folder spares a second build of every dependency, and nothing here needs speed.
TARGET = Path(os.environ["QDISTILL"]).parents[1]
OPTIMISED = ["core", "formats", "lab", "link", "local", "sim"]
QUICK = [
    f"--config=profile.dev.package.qdistill-{name}.opt-level=0" for name in OPTIMISED
]

LABORATORY = """
import sys, qdistill
print(qdistill.distill(*sys.argv[1:], estimate="whole", reconciler="cascade").report.secret_bits)
"""


def cargo_install(tmp_path, *source):
    options = ["--locked", "--debug", "--target-dir", TARGET, "--root", tmp_path]
    run("cargo", "install", *source, *options, *QUICK, cwd=tmp_path)
    assert_demo_runs(tmp_path / "bin/qdistill", tmp_path)


def pip_install(tmp_path, source):
    run(sys.executable, "-m", "venv", tmp_path / "fresh")
    build = {
        "CARGO_TARGET_DIR": str(TARGET),
        "MATURIN_PEP517_ARGS": " ".join(["--profile", "dev", *QUICK]),
    }
    run(
        tmp_path / "fresh/bin/pip",
        "install",
        source,
        cwd=tmp_path,
        env=os.environ | build,
    )
    assert_demo_runs(tmp_path / "fresh/bin/qdistill", tmp_path)
    files = [
        Path(os.environ["QDISTILL_LAB_DATA"], "lab-entangled", name)
        for name in ("alice.txt", "bob.txt")
    ]
    assert (
        int(
            run(
                tmp_path / "fresh/bin/python", "-c", LABORATORY, *files, cwd=tmp_path
            ).stdout
        )
        >= 163_000
    )


def test_installing_the_wheel(tmp_path):
    [wheel] = (TARGET / "wheel").glob("qdistill-*-abi3-*.whl")
    pip_install(tmp_path, wheel)


def test_installing_the_python_package_from_git(tmp_path):
    run("git", "clone", "--quiet", ROOT, tmp_path / "origin")
    pip_install(tmp_path, f"git+{(tmp_path / 'origin').as_uri()}#subdirectory=python")


def test_another_crate_makes_a_key_without_the_daemon_feature(tmp_path):
    (tmp_path / "src").mkdir()
    shutil.copy(ROOT / "examples/two_threads.rs", tmp_path / "src/main.rs")
    shutil.copy(ROOT / "Cargo.lock", tmp_path)
    (tmp_path / "Cargo.toml").write_text(
        '[package]\nname = "outside"\nedition = "2024"\n[profile.dev]\ndebug = false\nlto = "off"\n'
        f'[dependencies]\nqdistill = {{ path = "{ROOT}", default-features = false }}\n'
    )
    said = run("cargo", "run", "--offline", "--target-dir", TARGET, cwd=tmp_path).stdout
    assert (
        int(said.split()[-3]) > 150_000
        and "tokio" not in (tmp_path / "Cargo.lock").read_text()
    )


def test_installing_from_git(tmp_path):
    run("git", "clone", "--quiet", ROOT, tmp_path / "origin")
    cargo_install(tmp_path, "--git", (tmp_path / "origin").as_uri(), "qdistill")


def test_installing_the_packaged_crates(tmp_path):
    flags = ["--no-verify", "--allow-dirty", "--exclude-lockfile"]
    run("cargo", "package", *flags, "--target-dir", tmp_path, cwd=ROOT)
    folders = {}
    for crate in (tmp_path / "package").glob("*.crate"):
        run("tar", "-xmf", crate, "-C", tmp_path)
        folders[crate.stem.rpartition("-")[0]] = tmp_path / crate.stem
    command = folders.pop("qdistill")
    shutil.copy(ROOT / "Cargo.lock", command)
    # The unpacked crates stand in for those of a registry.
    patches = [
        f'--config=patch.crates-io.{name}.path="{folder}"'
        for name, folder in folders.items()
    ]
    cargo_install(tmp_path, "--path", command, *patches)
