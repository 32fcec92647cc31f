"""`cargo install`, outside the checkout. It replaces the binary that QDISTILL names, so it runs last."""

import os
from pathlib import Path

from conftest import ROOT, assert_demo_runs, run


def cargo_install(tmp_path, *source):
    # The shared target folder spares a second build of every dependency, and nothing here needs speed.
    target = Path(os.environ["QDISTILL"]).parents[1]
    quick = ["--debug", "--config", "profile.dev.package.qdistill.opt-level=0"]
    options = ["--locked", *quick, "--target-dir", target, "--root", tmp_path]
    run("cargo", "install", *source, *options, cwd=tmp_path)
    assert_demo_runs(tmp_path / "bin/qdistill", tmp_path)


def test_installing_from_git(tmp_path):
    run("git", "clone", "--quiet", ROOT, tmp_path / "origin")
    cargo_install(tmp_path, "--git", (tmp_path / "origin").as_uri(), "qdistill")


def test_installing_the_packaged_crate(tmp_path):
    run(
        "cargo",
        "package",
        "--locked",
        "--no-verify",
        "--allow-dirty",
        "--target-dir",
        tmp_path,
        cwd=ROOT,
    )
    [crate] = (tmp_path / "package").glob("*.crate")
    run("tar", "-xmf", crate, "-C", tmp_path)
    cargo_install(tmp_path, "--path", tmp_path / crate.stem)
