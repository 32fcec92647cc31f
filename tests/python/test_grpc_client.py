"""A Python device and application, generated from proto/."""

import importlib
import random
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import grpc
import pytest
from conftest import ROOT, daemons, free_base_port, qdistill, run, wait_until
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

PROTO = ROOT / "proto"


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    out = tmp_path_factory.mktemp("generated")
    options = [f"-I{PROTO}", f"--python_out={out}", f"--grpc_python_out={out}"]
    subprocess.run(
        [sys.executable, "-m", "grpc_tools.protoc", *options, *PROTO.rglob("*.proto")],
        check=True,
    )
    run(sys.executable, "-c", "import qdistill.v1.keys_pb2", cwd=out)
    # The installed package may have been imported before that folder was there.
    sys.path.insert(0, str(out))
    importlib.reload(importlib.import_module("qdistill"))
    names = [
        f"{service}_pb2{kind}"
        for service in ("ingest", "keys", "status")
        for kind in ("", "_grpc")
    ]
    modules = [importlib.import_module(f"qdistill.v1.{name}") for name in names]
    return SimpleNamespace(
        **{name: item for module in modules for name, item in vars(module).items()}
    )


def channel(site, role):
    home = Path(site["config"]).parent
    files = [
        (home / name).read_bytes() for name in ("ca.pem", f"{role}.key", f"{role}.pem")
    ]
    options = [("grpc.enable_http_proxy", 0)]
    return grpc.secure_channel(
        site["grpc"], grpc.ssl_channel_credentials(*files), options
    )


def test_from_raw_bits_to_the_same_keys(api, linked):
    alice, bob = linked
    rng = random.Random(1)
    raw = rng.randbytes(20_000)
    noisy = bytes(byte ^ (rng.random() < 0.1) for byte in raw)

    def submit(site, data):
        header = api.BatchHeader(number=1, bits=8 * len(data), wait=True)
        messages = [
            api.SubmitRequest(header=header, data=data[:999]),
            api.SubmitRequest(data=data[999:]),
        ]
        return api.IngestStub(channel(site, "device")).Submit.future(
            iter(messages), timeout=120
        )

    reports = [
        call.result().report for call in [submit(alice, raw), submit(bob, noisy)]
    ]
    assert reports[0] == reports[1]
    assert reports[0].test_errors + reports[0].corrected_errors == sum(
        a != b for a, b in zip(raw, noisy)
    )
    status = api.StatusStub(channel(bob, "application")).Get(api.StatusRequest())
    assert status.links[0].stored_bits == reports[0].secret_bits - reports[0].auth_bits

    master, slave = (api.KeysStub(channel(site, "application")) for site in linked)
    keys = list(master.Get(api.GetRequest(number=2)).keys)
    stream = master.Stream(api.GetRequest(size_bits=1024))
    keys += [next(stream).keys[0] for _ in range(3)]
    stream.cancel()
    request = api.FetchRequest(key_ids=[key.key_id for key in keys])
    assert list(slave.Fetch(request).keys) == keys
    with pytest.raises(grpc.RpcError) as again:
        slave.Fetch(request)
    assert again.value.code() == grpc.StatusCode.NOT_FOUND


def status_of(site):
    return qdistill("status", "--config", site["config"])["links"][0]


def feed(sites, bits):
    configs = [site["config"] for site in sites]
    options = ["--first-batch", status_of(sites[0])["next_batch"], "--bits", bits]
    qdistill("simulate", "--feed", *configs, *options, "--qber", 0.01, "--wait")


def test_a_stream_draws_few_keys_ahead_of_a_slow_reader_and_keeps_up_with_a_fast_one(
    api, stocked
):
    master, slave = (api.KeysStub(channel(site, "application")) for site in stocked)
    stream = master.Stream(api.GetRequest(size_bits=64))
    keys = list(next(stream).keys)
    wait_until(lambda: status_of(stocked[1])["uncollected_keys"] >= 32)
    time.sleep(0.5)
    assert status_of(stocked[1])["uncollected_keys"] <= 1 + 32
    keys += [next(stream).keys[0] for _ in range(300)]
    stream.cancel()
    assert (
        list(slave.Fetch(api.FetchRequest(key_ids=[key.key_id for key in keys])).keys)
        == keys
    )


def test_a_stream_never_yields_a_dead_key_and_outlasts_a_drought_if_it_is_read(
    api, tmp_path
):
    pair = qdistill("init", tmp_path, "--base-port", free_base_port())
    sites = pair["alice"], pair["bob"]
    for site in sites:
        config = Path(site["config"])
        config.write_text(config.read_text() + "expiry_seconds = 2\n")
    with daemons([site["config"] for site in sites]):
        feed(sites, 30_000)
        master = api.KeysStub(channel(sites[0], "application"))
        # Its replies are far from filling the client's window.
        size = status_of(sites[0])["stored_bits"] // 32 * 8
        slow = master.Stream(api.GetRequest(size_bits=size))
        next(slow)
        wait_until(lambda: status_of(sites[0])["stored_bits"] < size)
        wait_until(lambda: status_of(sites[1])["uncollected_keys"] == 0)
        with pytest.raises(grpc.RpcError):
            next(slow)

        feed(sites, 30_000)
        size = status_of(sites[0])["stored_bits"] // 8 * 8
        fast = master.Stream(api.GetRequest(size_bits=size))
        next(fast)
        wait_until(lambda: status_of(sites[1])["uncollected_keys"] == 0)
        feed(sites, 60_000)
        assert len(next(fast).keys[0].key) == size // 8
        fast.cancel()


def test_health_and_reflection(linked):
    connection = channel(linked[0], "application")
    health = health_pb2_grpc.HealthStub(connection).Check(
        health_pb2.HealthCheckRequest()
    )
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    described = ProtoReflectionDescriptorDatabase(connection)
    assert (
        described.FindFileContainingSymbol("qdistill.v1.Keys").name
        == "qdistill/v1/keys.proto"
    )
