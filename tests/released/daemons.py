"""What a linked pair gives: its commands' JSON, its routes and its metrics."""

import json
import re
import socket
import ssl
import subprocess
import time
import tomllib
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from http.client import HTTPConnection, HTTPSConnection
from typing import Any

from binary import Binary, fields

CONFIGS = ["pair/alice/qdistill.toml", "pair/bob/qdistill.toml"]
ALICE, BOB = (f"--config {path}" for path in CONFIGS)


def facts(binary: Binary, defaults: list[str]) -> Iterator[str]:
    pair = yield from binary.output("init", "init pair")
    configure(binary, defaults)
    yield from binary.output("validate", f"validate {ALICE}")
    with ExitStack() as running:
        for config in CONFIGS:
            command = [str(binary.path), "serve", "--config", config]
            daemon = subprocess.Popen(
                command, cwd=binary.folder, stderr=subprocess.DEVNULL
            )
            running.enter_context(daemon)
            running.callback(daemon.terminate)
        await_link(binary)
        yield from of_commands(binary)
        yield from of_rest(binary, pair["alice"]["sae_id"], pair["bob"]["sae_id"])
        yield from of_monitoring(binary)
    yield from binary.output(
        "cert-issue", f"cert issue {ALICE} --name extra --out extra"
    )
    yield from binary.output("cert-list", f"cert list {ALICE}")
    yield from binary.output("cert-revoke", f"cert revoke {ALICE} extra/extra.pem")
    binary.run("auth new --out fresh")
    yield from binary.output("auth-refill", f"auth refill {ALICE} fresh/alice-auth.key")
    yield from binary.output("recover", f"recover {BOB} fresh/bob-auth.key")


def configure(binary: Binary, defaults: list[str]) -> None:
    """Moves both to free ports. Alice leaves out the link's defaults, and Bob spells them out."""
    paths = [binary.folder / path for path in CONFIGS]
    texts = [path.read_text() for path in paths]
    address = re.compile(r"127\.0\.0\.1:\d+")
    with ExitStack() as held:
        free = {
            old: held.enter_context(
                socket.create_server(("127.0.0.1", 0))
            ).getsockname()
            for old in address.findall("".join(texts))
        }
    stated = [
        line.removeprefix("link.") for line in defaults if line.startswith("link.")
    ]
    keys = tuple(line.partition("=")[0] for line in stated)
    for path, text, added in zip(paths, texts, [[], stated]):
        lines = address.sub(
            lambda old: f"127.0.0.1:{free[old[0]][1]}", text
        ).splitlines()
        path.write_text(
            "\n".join([line for line in lines if not line.startswith(keys)] + added)
        )


def await_link(binary: Binary) -> None:
    deadline, status = time.monotonic() + 60, ""
    while time.monotonic() < deadline:
        done = [binary.run(f"status {site}") for site in (ALICE, BOB)]
        status = "".join(one.stdout + one.stderr for one in done)
        if len(re.findall(r"^connected +yes", status, re.MULTILINE)) == 2:
            return
        time.sleep(0.2)
    raise SystemExit(
        f"The released defaults open no link to the present ones:\n{status}"
    )


def of_commands(binary: Binary) -> Iterator[str]:
    binary.run("simulate --out raw --bits 200000 --qber 0.02 --seed 1")
    yield from binary.output("submit", f"submit {ALICE} --batch 1 raw/alice.bin")
    yield from binary.output(
        "submit/wait", f"submit {BOB} --batch 1 raw/bob.bin --wait"
    )
    feed = f"--feed {' '.join(CONFIGS)} --first-batch 2 --wait"
    yield from binary.output(
        "simulate/feed", f"simulate {feed} --events --pulses 500000 --seed 2"
    )
    drawn = yield from binary.output("key-get", f"key get {ALICE} --wait 30")
    yield from binary.output("key-fetch", f"key fetch {BOB} {first_id(drawn)}")
    yield from binary.output("flush", f"flush {ALICE}")
    yield from binary.output("status", f"status {ALICE}")


def of_rest(binary: Binary, master: str, slave: str) -> Iterator[str]:
    def call(
        side: int, method: str, route: str, body: object = None, **values: str
    ) -> Generator[str, None, Any]:
        folder = (binary.folder / CONFIGS[side]).parent
        tls = ssl.create_default_context(cafile=folder / "ca.pem")
        tls.load_cert_chain(folder / "application.pem", folder / "application.key")
        connection = HTTPSConnection(
            listener(binary, side, "rest"), context=tls, timeout=60
        )
        path = route.format(master=master, slave=slave, **values)
        connection.request(method, path, json.dumps(body) if body else None)
        reply = connection.getresponse()
        document = json.load(reply)
        yield f"{method} {route} answers {reply.status}"
        yield from fields(f"{method} {route} ", document)
        return document

    draw, fetch = "/api/v1/keys/{slave}/enc_keys", "/api/v1/keys/{master}/dec_keys"
    yield from call(0, "GET", "/api/v1/keys/{slave}/status")
    drawn = yield from call(0, "GET", draw + "?number=1&size=128")
    yield from call(1, "GET", fetch + "?key_ID={key}", key=first_id(drawn))
    drawn = yield from call(0, "POST", draw, {"number": 1, "size": 128})
    yield from call(1, "POST", fetch, {"key_IDs": [{"key_ID": first_id(drawn)}]})
    yield from call(0, "GET", draw + "?size=1")
    yield from call(0, "GET", "/capabilities")
    yield from call(0, "GET", "/entropy")
    drawn = yield from call(0, "GET", "/key")
    yield from call(1, "GET", "/key/{key}", key=drawn.get("keyId", "none"))


def of_monitoring(binary: Binary) -> Iterator[str]:
    for route in ["/", "/healthz", "/readyz", "/metrics"]:
        connection = HTTPConnection(listener(binary, 0, "metrics"), timeout=60)
        connection.request("GET", route)
        reply = connection.getresponse()
        yield f"GET {route} answers {reply.status}"
    text = reply.read().decode()
    for name, kind in re.findall(r"^# TYPE (\w+) (\w+)", text, re.MULTILINE):
        yield f"metric {name}: {kind}"
    for name, labels in re.findall(r"^(\w+)\{(.*)\}", text, re.MULTILINE):
        for label, value in re.findall(r'(\w+)="([^"]*)"', labels):
            # Alerts and dashboards select by these values.
            shown = f"{label}={value}" if label in {"reason", "stage"} else label
            yield f"metric {name}{{{shown}}}"


def listener(binary: Binary, side: int, name: str) -> str:
    return str(
        tomllib.loads((binary.folder / CONFIGS[side]).read_text())["listen"][name]
    )


def first_id(drawn: Any) -> str:
    """A changed shape is reported by its own facts, so it must not end the survey here."""
    return str(drawn.get("keys", [{}])[0].get("key_ID", "none"))
