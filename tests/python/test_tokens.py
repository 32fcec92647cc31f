"""Where a seal key is kept: tokens with quirks, and systemd's credentials as the guide has them."""

import json
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest
from conftest import ROOT, free_base_port, qdistill, run
from test_certificates import Site
from test_equipment import FULL, MODULE, make_token

GUIDE = (ROOT / "docs/guides/operations.md").read_text()


@pytest.fixture(scope="module")
def mock_module():
    # Root loads no module from below a folder that all may write, such as /tmp.
    with tempfile.TemporaryDirectory(dir=Path.home()) as folder:
        module = Path(folder) / "mock.so"
        source = Path(__file__).with_name("mock_token.c")
        run("cc", "-shared", "-fPIC", f'-DSOFTHSM="{MODULE}"', "-o", module, source)
        yield module


@pytest.fixture
def site(tmp_path):
    return Site(qdistill("init", tmp_path, "--base-port", free_base_port())["alice"])


@pytest.fixture
def sealed(site, mock_module, monkeypatch):
    """A site whose seal key is in the mock module's token."""
    make_token(site, monkeypatch)
    monkeypatch.setenv("MOCK_LOG", str(site.home / "calls"))
    (site.home / "pin").write_text("1234")
    (site.home / "pin").chmod(0o600)
    table = f'module = "{mock_module}", token = "site", key = "seal", pin_file = "pin"'
    site.configure("\nstore = ", f"\nseal_pkcs11 = {{ {table} }}\nstore = ")
    return site


def test_only_a_fault_that_cannot_pass_has_the_exit_code_that_systemd_does_not_retry(
    sealed, monkeypatch
):
    monkeypatch.setenv("MOCK_QUIRK", "busy")
    assert sealed.command("serve", binary=FULL).returncode == 1
    monkeypatch.delenv("MOCK_QUIRK")
    (sealed.home / "pin").write_text("4321")
    assert sealed.command("serve", binary=FULL).returncode == 2


@pytest.mark.parametrize("quirk", ["none", "shared-login", "lasting-thread"])
def test_a_module_is_finalised_and_its_quirks_do_no_harm(sealed, monkeypatch, quirk):
    monkeypatch.setenv("MOCK_QUIRK", quirk)
    with sealed.serving(binary=FULL):
        sealed.daemon.terminate()
        assert sealed.daemon.wait(120) == 0
    assert (sealed.home / "store/alice-bob/seal").exists()
    assert sealed.command("validate", binary=FULL).returncode == 0
    calls = (sealed.home / "calls").read_text().split()
    assert calls and calls == ["initialize", "finalize"] * (len(calls) // 2)


def test_a_store_goes_from_one_key_of_a_token_to_another(sealed):
    with sealed.serving(binary=FULL):
        pass
    shutil.copy(sealed.info["config"], sealed.home / "old.toml")
    sealed.configure('key = "seal"', 'key = "other"')
    assert "another key" in sealed.command("validate", binary=FULL).stderr
    words = ["store", "reseal", "--old-config", "old.toml", "--json"]
    assert json.loads(sealed.command(*words, binary=FULL).stdout) == {
        "links": ["alice-bob"]
    }
    assert sealed.command("validate", binary=FULL).returncode == 0


def test_the_guides_credential_is_decrypted_as_the_guide_says(tmp_path):
    lines = re.findall(r"^.*systemd-creds (?:en|de)crypt --.*$", GUIDE, re.MULTILINE)
    assert len(lines) == 2
    script = "\n".join(lines).replace("sudo ", "").replace("host+tpm2", "host")
    script = script.replace("/etc/", "./").replace(
        "/run/credentials/qdistill.service/", "./"
    )
    environment = {**os.environ, "SYSTEMD_CREDENTIAL_SECRET": str(tmp_path / "host")}
    machine = Path("/etc/machine-id")
    if not machine.exists() or len(machine.read_text().strip()) != 32:
        script = script.replace("--with-key=host", "--with-key=tpm2-absent")
    run("sh", "-ec", script, cwd=tmp_path, env=environment)
    assert len((tmp_path / "seal").read_bytes()) == 32
