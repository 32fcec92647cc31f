"""What routers and tokens need, against OpenSSL's client and requests, and SoftHSM."""

import hashlib
import json
import os
import re
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest
from conftest import free_base_port, qdistill, run, wait_until
from test_certificates import EC, Site

FULL = os.environ.get("QDISTILL_FULL")
KEY, OTHER_KEY = "5a" * 24 + "c3" * 24, "01" * 32
MODULE = "/usr/lib/softhsm/libsofthsm2.so"
TLS_1_2 = [
    "DHE-PSK-AES256-GCM-SHA384",
    "DHE-PSK-AES256-CBC-SHA384",
    "DHE-PSK-AES256-CBC-SHA",
    "PSK-AES256-GCM-SHA384",
    "PSK-AES256-CBC-SHA384",
]
WITH_SHA_256 = ["TLS_CHACHA20_POLY1305_SHA256", "TLS_AES_128_GCM_SHA256"]
WITH_SHA_384 = "TLS_AES_256_GCM_SHA384"


@pytest.fixture
def pair(tmp_path):
    made = qdistill("init", tmp_path, "--base-port", free_base_port())
    return Site(made["alice"]), Site(made["bob"])


def stock(alice, bob):
    configs = [site.info["config"] for site in (alice, bob)]
    wait_until(
        lambda: qdistill("status", "--config", configs[1])["links"][0]["connected"]
    )
    qdistill("simulate", "--feed", *configs, "--bits", 30_000, "--qber", 0.01, "--wait")


def der(tag, content):
    return bytes([tag, len(content)]) + content


def session_file(site, key):
    """s_client uses a key with SHA-384 only if it comes as a saved session of that suite."""
    fields = [
        (2, b"\1"),
        (2, b"\3\4"),
        (4, b"\x13\2"),
        (4, b""),
        (4, bytes.fromhex(key)),
    ]
    (site.home / "session.der").write_bytes(
        der(0x30, b"".join(der(*field) for field in fields))
    )
    site.openssl("sess_id -inform DER -in session.der -out session.pem")
    return site.home / "session.pem"


def ask(site, suite, path, identity="router", key=KEY):
    """What s_client prints."""
    if suite == WITH_SHA_384:
        options = [
            "-tls1_3",
            "-ciphersuites",
            suite,
            "-psk_session",
            session_file(site, key),
        ]
    elif suite in WITH_SHA_256:
        options = ["-tls1_3", "-ciphersuites", suite, "-psk", key]
    else:
        options = ["-tls1_2", "-cipher", suite, "-psk", key]
    asked = subprocess.run(
        [
            "openssl",
            "s_client",
            "-connect",
            site.psk,
            "-ign_eof",
            "-psk_identity",
            identity,
            *options,
        ],
        input=f"GET {path} HTTP/1.1\r\nHost: kme\r\nConnection: close\r\n\r\n",
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    assert "CONNECTED" in asked.stdout, asked.stderr
    return asked.stdout


def body(printed):
    return json.loads(printed[printed.index("{") : printed.rindex("}") + 1])


def add_routers(site):
    host, port = site.info["rest"].split(":")
    site.psk = f"{host}:{int(port) + 3}"
    (site.home / "router.psk").write_text(KEY.upper() + "\r\n")
    (site.home / "other.psk").write_text(OTHER_KEY)
    site.configure("[listen]\n", f'[listen]\nskip_psk = "{site.psk}"\n')
    tables = '[[psk]]\nid = "router"\nkey = "router.psk"\napplication = "alice"\n'
    site.configure(
        "[tls]\n", tables + '[[psk]]\nid = "other"\nkey = "other.psk"\n[tls]\n'
    )


def lacking_suites():
    """A hardened system's OpenSSL has no DHE, for the client or the daemon."""
    known = run("openssl", "ciphers", "ALL:@SECLEVEL=0").stdout.strip().split(":")
    return [suite for suite in TLS_1_2 if "DHE" in suite and suite not in known]


@pytest.mark.parametrize("suite", [*TLS_1_2, *WITH_SHA_256, WITH_SHA_384])
def test_each_suite_gets_a_key_and_only_with_a_listed_psk(pair, monkeypatch, suite):
    if suite in lacking_suites():
        pytest.skip(f"this system's OpenSSL lacks {suite}")
    alice, bob = pair
    add_routers(alice)
    monkeypatch.setenv("QDISTILL", FULL)
    with alice.serving(), bob.serving():
        stock(alice, bob)
        printed = ask(alice, suite, "/key?remoteSystemID=bob-node")
        assert f"Cipher is {suite}" in printed
        drawn, connection = body(printed), bob.connect("application")
        connection.request("GET", f"/key/{drawn['keyId']}?remoteSystemID=alice")
        assert json.load(connection.getresponse()) == drawn
        for identity, key in [("router", OTHER_KEY), ("other", KEY), ("nobody", KEY)]:
            assert "HTTP/1.1" not in ask(alice, suite, "/capabilities", identity, key)


def test_the_daemon_names_just_the_suites_that_its_openssl_lacks(pair):
    alice = pair[0]
    add_routers(alice)
    with alice.serving(binary=FULL):
        assert re.findall(r"[A-Z-]+AES256[\w-]+", alice.log()) == lacking_suites()


def test_refusals_are_explained_and_a_psk_is_replaced_or_revoked(pair):
    alice, suite = pair[0], "PSK-AES256-GCM-SHA384"
    add_routers(alice)
    assert "feature psk" in alice.command("serve").stderr
    with alice.serving(binary=FULL):
        for identity, key in [("router", OTHER_KEY), ("nobody", KEY)]:
            assert "HTTP/1.1" not in ask(alice, suite, "/capabilities", identity, key)
        assert "HTTP/1.1" not in ask(
            alice, "ECDHE-ECDSA-AES256-GCM-SHA384:aNULL:@SECLEVEL=0", "/key"
        )
        assert (
            "names no id" in alice.log()
            and 'not that of the psk "router"' in alice.log()
        )

        (alice.home / "router.psk").write_text("7e" * 16)
        alice.reload()
        assert "HTTP/1.1" not in ask(alice, suite, "/capabilities")
        assert body(ask(alice, suite, "/capabilities", key="7e" * 16))["key"]

        # A key in the wrong place is not repeated, and does not hold up a revocation.
        alice.configure('id = "router"', f'id = "gone"\nhex = "{KEY}"')
        alice.reload()
        assert "HTTP/1.1" not in ask(alice, suite, "/capabilities", key="7e" * 16)
        assert 'the psks ["other"] are let in' in alice.log()
        assert KEY not in alice.log().lower()


@pytest.mark.parametrize("text", ["", "abc", "zz" * 16, "00" * 15, "00" * 65])
def test_a_malformed_psk_is_named(pair, text):
    alice = pair[0]
    add_routers(alice)
    (alice.home / "router.psk").write_text(text)
    refused = alice.command("serve", binary=FULL)
    assert refused.returncode == 2
    assert "router.psk" in refused.stderr and "hexadecimal digits" in refused.stderr


def test_a_shared_or_inline_psk_is_refused(pair):
    alice = pair[0]
    add_routers(alice)
    (alice.home / "other.psk").write_text(KEY)
    assert "could act as the other" in alice.command("serve", binary=FULL).stderr
    alice.configure("other.psk", KEY)
    refusal = alice.command("serve", binary=FULL).stderr
    assert "must name a file" in refusal and KEY not in refusal
    (alice.home / OTHER_KEY).mkdir()
    (alice.home / OTHER_KEY / "other.psk").write_text("7e" * 16)
    alice.configure(KEY, f"{OTHER_KEY}/other.psk")
    with alice.serving(binary=FULL):
        wait_until(lambda: alice.command("status", binary=FULL).returncode == 0)


def test_requests_of_each_kind_of_key_give_certificates_that_are_let_in(pair):
    alice = pair[0]
    kinds = [
        "-newkey rsa:2048",
        "-newkey rsa:4096 -sha512 -newhdr",
        EC + " -outform DER",
        "-newkey ed25519",
    ]
    with alice.serving():
        for number, kind in enumerate(kinds):
            name = f"router-{number}"
            # What it asks for beyond a name is ignored.
            alice.openssl(
                f"req {kind} -nodes -keyout {name}.key -out csr -subj /OU=node/CN={name} -addext basicConstraints=CA:TRUE"
            )
            issued = alice.command(
                "cert", "issue", "--csr", "csr", "--out", "certs", "--json"
            )
            assert json.loads(issued.stdout)["key"] is None
            (alice.home / f"certs/{name}.pem").rename(alice.home / f"{name}.pem")
            text = alice.openssl(f"x509 -in {name}.pem -noout -text")
            assert (
                "CA:FALSE" in text
                and "OU = application" in text
                and "OU = node" not in text
            )
            assert alice.lets_in(name)
        assert not any((alice.home / "certs").iterdir())
        alice.command("cert", "issue", "--csr", "csr", "--out", "certs")
        renewed = [f"{name}.pem", f"certs/{name}.pem"]
        assert (
            len({alice.openssl(f"x509 -in {file} -noout -serial") for file in renewed})
            == 2
        )
        assert alice.command("cert", "revoke", "--name", "router-0").returncode == 0
        assert not alice.lets_in("router-0")


@pytest.mark.parametrize(
    ("bits", "options"),
    [
        (2048, "-sha256 -sigopt rsa_pss_saltlen:max"),
        (2048, "-sha384 -sigopt rsa_pss_saltlen:digest"),
        (2049, "-sha512 -sigopt rsa_pss_saltlen:0 -sigopt rsa_mgf1_md:sha256"),
    ],
)
def test_a_request_may_be_signed_with_rsa_pss(pair, bits, options):
    alice = pair[0]
    alice.openssl(
        f"req -newkey rsa:{bits} -sigopt rsa_padding_mode:pss {options} -nodes"
        " -keyout router.key -subj /CN=router -outform DER -out csr"
    )
    issue = ["cert", "issue", "--csr", "csr", "--out", "."]
    request = (alice.home / "csr").read_bytes()
    for altered in [
        request.replace(b"router", b"evelyn"),
        request[:-1] + bytes([request[-1] ^ 1]),
    ]:
        (alice.home / "csr").write_bytes(altered)
        assert "signature is wrong" in alice.command(*issue).stderr
    (alice.home / "csr").write_bytes(request)
    assert alice.command(*issue).returncode == 0
    with alice.serving():
        assert alice.lets_in("router")


@pytest.mark.parametrize(
    ("mask", "kind"), [("0x4", "T61STRING"), ("0x800", "BMPSTRING")]
)
def test_a_request_may_have_an_old_string_type_and_be_bare_base64(pair, mask, kind):
    alice = pair[0]
    (alice.home / "req.cnf").write_text(
        f"[req]\nstring_mask=MASK:{mask}\ndistinguished_name=none\n[none]\n"
    )
    alice.openssl(
        f"req {EC} -config req.cnf -utf8 -nodes -keyout key -out csr -subj /CN=zürich_1"
    )
    assert kind in alice.openssl(
        "req -in csr -noout -subject -nameopt show_type,esc_msb"
    )
    lines = (alice.home / "csr").read_text().splitlines()[1:-1]
    forms = {
        "one-line": "".join(lines),
        "console": "\r\n".join(
            ["Certificate Request follows:", "", *lines, "---End---"]
        ),
    }
    for form, text in forms.items():
        (alice.home / "csr").write_text(text)
        issued = alice.command("cert", "issue", "--csr", "csr", "--out", form, "--json")
        assert json.loads(issued.stdout)["name"] == "zürich_1"


def test_a_client_of_http_1_0_is_served(pair):
    alice = pair[0]
    files = [
        "--cacert",
        "ca.pem",
        "--cert",
        "application.pem",
        "--key",
        "application.key",
    ]
    url = f"https://{alice.info['rest']}/capabilities"
    with alice.serving():
        reply = run("curl", "--http1.0", "--noproxy", "*", *files, url, cwd=alice.home)
    assert json.loads(reply.stdout)["localSystemID"] == "alice-node"


def test_a_weak_nameless_or_altered_request_is_refused(pair):
    alice = pair[0]

    def refusal():
        refused = alice.command("cert", "issue", "--csr", "csr", "--out", "certs")
        assert refused.returncode == 2 and not (alice.home / "certs").exists()
        return refused.stderr

    for kind, cause in [
        ("-newkey rsa:1024 -subj /CN=router", "2048 to 8192 bits"),
        ("-newkey rsa-pss -subj /CN=router", "make an ordinary RSA key"),
        (f"{EC} -subj /O=site", "give --name"),
        (f"{EC} -x509 -subj /CN=router", "no whole certificate request"),
    ]:
        alice.openssl(f"req {kind} -nodes -keyout key -out csr")
        assert cause in refusal()
    alice.openssl(f"req {EC} -subj /CN=router -nodes -keyout key -outform DER -out csr")
    request = (alice.home / "csr").read_bytes()
    (alice.home / "csr").write_bytes(request.replace(b"router", b"evelyn"))
    assert "signature is wrong" in refusal()


def make_token(alice, monkeypatch):
    """The token "site", with the PIN 1234 and the keys "seal" and "other"."""
    (alice.home / "tokens").mkdir()
    (alice.home / "softhsm.conf").write_text(
        f"directories.tokendir = {alice.home}/tokens\n"
    )
    monkeypatch.setenv("SOFTHSM2_CONF", str(alice.home / "softhsm.conf"))
    run(
        "softhsm2-util",
        "--init-token",
        "--free",
        "--label=site",
        "--pin=1234",
        "--so-pin=5678",
    )
    for label in ("seal", "other"):
        run(
            "pkcs11-tool",
            "--module",
            MODULE,
            "--pin=1234",
            "--keygen",
            "--key-type=AES:32",
            "--sensitive",
            "--label",
            label,
        )


def test_softhsm_seals_and_unseals_a_store(pair, monkeypatch):
    alice, bob = pair
    make_token(alice, monkeypatch)
    with alice.serving(), bob.serving():
        stock(alice, bob)
        keys = qdistill("key", "get", "--config", bob.info["config"])

    (alice.home / "pin").write_text("1234\n")
    table = f'seal_pkcs11 = {{ module = "{MODULE}", token = "site", key = "seal", pin_file = "pin" }}'
    alice.configure("\nstore = ", f"\n{table}\nstore = ")
    with alice.serving(binary=FULL):
        wait_until(lambda: alice.command("status", binary=FULL).returncode == 0)
    files = list((alice.home / "store/alice-bob/vault").iterdir())
    assert files and all(file.read_bytes()[495] == 1 for file in files)

    for right, wrong, cause in [
        ('key = "seal"', 'key = "other"', "another key"),
        ('key = "seal"', 'key = "none"', "0 AES keys"),
        ('"site"', '"elsewhere"', "not there"),
        ('"pin"', '"softhsm.conf"', "PIN"),
        ('pin_file = "pin"', 'pin = "1234"', "unknown field"),
        *(
            [(MODULE, shutil.copy(MODULE, alice.home), "root loads")]
            if os.geteuid() == 0
            else []
        ),
    ]:
        alice.configure(right, wrong)
        refused = alice.command("serve", binary=FULL)
        assert refused.returncode != 0 and cause in refused.stderr
        assert '"1234"' not in refused.stderr
        alice.configure(wrong, right)
    with alice.serving(binary=FULL):
        fetched = alice.command(
            "key", "fetch", keys["keys"][0]["key_ID"], "--json", binary=FULL
        )
        assert json.loads(fetched.stdout) == keys


def test_openssl_decrypts_a_sealed_vault_as_the_manual_describes(pair):
    alice, bob = pair
    secret = os.urandom(32)
    (alice.home / "seal.key").write_bytes(secret)
    alice.configure("\nstore = ", '\nseal_key = "seal.key"\nstore = ')
    with alice.serving(), bob.serving():
        stock(alice, bob)

    def digest(*parts):
        return hashlib.sha256(b"".join(parts)).digest()

    def decrypt(key, data):
        command = ["openssl", "enc", "-aes-256-ctr", "-K", key.hex(), "-iv", "00" * 16]
        return subprocess.run(
            command, input=data, capture_output=True, check=True
        ).stdout

    def first_cells(site):
        cells = (site.home / "store/alice-bob/vault/key-1").read_bytes()
        return cells[:440] + cells[512:952]

    store = alice.home / "store/alice-bob"
    seal = (store / "seal").read_bytes()
    key = decrypt(
        digest(digest(b"qdistill file key", secret), seal[16:32]), seal[32:64]
    )
    with closing(sqlite3.connect(store / "ledger.sqlite")) as ledger:
        (salt,) = ledger.execute(
            "SELECT salt FROM files WHERE name = 'key-1'"
        ).fetchone()
    assert decrypt(
        digest(b"file", key, salt[:16], b"key-1"), first_cells(alice)
    ) == first_cells(bob)
