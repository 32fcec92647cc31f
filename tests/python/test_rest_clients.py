"""ETSI GS QKD 014 and SKIP, from the clients on PyPI."""

import base64
import json
import subprocess
import sys
from pathlib import Path

from conftest import qdistill
from etsi_qkd_014_client import QKD014Client
from skip_qkd import MTLSConfig, SkipQKDClient


def etsi(site):
    return QKD014Client(site["rest"], site["cert"], site["key"], site["ca"])


def qkdsec(site, command, *args):
    tls = ["--cert", site["cert"], "--key", site["key"], "--ca-cert", site["ca"]]
    line = [
        Path(sys.executable).with_name("qkdsec"),
        *command.split(),
        f"https://{site['rest']}",
        *args,
        *tls,
    ]
    return json.loads(
        subprocess.run(line, check=True, stdout=subprocess.PIPE, timeout=120).stdout
    )


def skip(site, call, *args):
    client = SkipQKDClient(
        site["rest"], site["sae_id"], MTLSConfig(site["ca"], site["cert"], site["key"])
    )
    try:
        return getattr(client, call)(*args)
    finally:
        client.close()


def test_etsi_qkd_014_client(stocked):
    alice, bob = map(etsi, stocked)
    code, status = alice.get_status("bob")
    stored = qdistill("status", "--config", stocked[0]["config"])["links"][0][
        "stored_bits"
    ]
    assert (code, status.stored_key_count) == (200, stored // 256)

    for options, count, size in [({}, 1, 32), ({"number": 3, "size": 512}, 3, 64)]:
        code, drawn = alice.get_key("bob", **options)
        assert code == 200
        assert [len(base64.b64decode(key.key)) for key in drawn.keys] == [size] * count
        ids = [key.key_id for key in drawn.keys]
        code, fetched = bob.get_key_with_key_IDs("alice", ids)
        assert [key.key for key in fetched.keys] == [key.key for key in drawn.keys]
        code, error = bob.get_key_with_key_IDs("alice", ids)
        assert (code, error.message) == (
            400,
            "one or more keys specified are not found on KME",
        )


def test_qkdsec(stocked):
    alice, bob = stocked
    report = qkdsec(alice, "doctor", "-s", "bob", "--no-consume", "-f", "json")
    verdicts = {probe["name"]: probe["status"] for probe in report["results"]}
    assert verdicts["reachability"] == verdicts["status_fields"] == "pass"
    assert "fail" not in verdicts.values()

    [drawn] = qkdsec(alice, "keys get", "bob", "--json")
    assert qkdsec(bob, "keys retrieve", "alice", drawn["key_id"], "--json") == [drawn]


def test_skip_qkd(stocked):
    alice, bob = stocked
    capabilities = skip(alice, "capabilities")
    drawn = skip(alice, "request_key", capabilities["remoteSystemID"][0], 256)
    assert len(bytes.fromhex(drawn["key"])) == 32
    assert (
        skip(bob, "fetch_key_by_id", drawn["keyId"], capabilities["localSystemID"])
        == drawn
    )
    assert len(bytes.fromhex(skip(bob, "entropy", 128)["randomStr"])) == 16
