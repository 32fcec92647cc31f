"""Certificates, keys and lists that OpenSSL made, and a client that OpenSSL runs."""

import http.client
import json
import os
import pwd
import shutil
import signal
import ssl
import subprocess
import tempfile
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest
from conftest import free_base_port, qdistill, run, wait_until

EC = "-newkey ec -pkeyopt ec_paramgen_curve:P-256"
AUTHORITY = "basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign,cRLSign"
CLIENT = "basicConstraints=CA:FALSE\nextendedKeyUsage=clientAuth"


class Site:
    def __init__(self, info):
        self.info, self.home = info, Path(info["config"]).parent

    def openssl(self, words, *more):
        return run("openssl", *words.split(), *more, cwd=self.home).stdout

    def make(self, stem, subject, issuer=None, extensions=CLIENT, key=EC, days=400):
        self.openssl(
            f"req {key} -nodes -keyout {stem}.key -out csr -multivalue-rdn -subj",
            subject,
        )
        (self.home / "extensions").write_text(extensions)
        self.openssl(
            f"x509 -req -in csr -days {days} -out {stem}.pem "
            + (
                f"-CA {issuer}.pem -CAkey {issuer}.key"
                if issuer
                else f"-key {stem}.key"
            )
            + (" -extfile extensions" if extensions else "")
        )

    def list(self, issuer, *revoked, numbered=True):
        """The issuer's next revocation list."""
        (self.home / f"{issuer}.index").touch()
        if not (self.home / f"{issuer}.number").exists():
            (self.home / f"{issuer}.number").write_text("01\n")
        (self.home / "ca.cnf").write_text(
            f"[ca]\ndefault_ca=own\n[own]\ndatabase={issuer}.index\ndefault_md=default\n"
            + (f"crlnumber={issuer}.number\n" if numbered else "")
        )
        ca = f"ca -config ca.cnf -cert {issuer}.pem -keyfile {issuer}.key"
        for stem in revoked:
            self.openssl(f"{ca} -revoke {stem}.pem")
        return self.openssl(f"{ca} -gencrl -crldays 7")

    def join(self, name, *files):
        text = "".join((self.home / file).read_text() for file in files)
        (self.home / name).write_text(text)

    def configure(self, old, new):
        text = Path(self.info["config"]).read_text()
        assert old in text
        Path(self.info["config"]).write_text(text.replace(old, new, 1))

    def command(self, *args, binary=None):
        return subprocess.run(
            [binary or os.environ["QDISTILL"], *args, "--config", self.info["config"]],
            cwd=self.home,
            capture_output=True,
            text=True,
            timeout=120,
            check=False,
        )

    def log(self):
        return (self.home / "log").read_text()

    @contextmanager
    def serving(self, **options):
        binary = options.pop("binary", os.environ["QDISTILL"])
        command = [binary, "serve", "--config", self.info["config"]]
        with (
            (self.home / "log").open("w") as log,
            subprocess.Popen(command, stderr=log, **options) as self.daemon,
        ):
            try:
                wait_until(
                    lambda: "for gRPC" in self.log() or self.daemon.poll() is not None
                )
                assert self.daemon.poll() is None, self.log()
                yield
            finally:
                self.daemon.kill()

    def reload(self):
        before = self.log().count("were reloaded")
        self.daemon.send_signal(signal.SIGHUP)
        wait_until(lambda: self.log().count("were reloaded") > before)

    def connect(self, stem):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(self.home / "ca.pem")
        context.load_cert_chain(self.home / f"{stem}.pem", self.home / f"{stem}.key")
        return http.client.HTTPSConnection(
            self.info["rest"], context=context, timeout=60
        )

    def lets_in(self, stem):
        return is_served(self.connect(stem))


def is_served(connection):
    try:
        connection.request("GET", "/capabilities")
        reply = connection.getresponse()
        reply.read()
    except OSError:
        return False
    return reply.status == 200


@pytest.fixture
def pair():
    # Unlike pytest's own folders, this one can be opened to another user.
    with tempfile.TemporaryDirectory() as folder:
        made = qdistill("init", folder, "--base-port", free_base_port())
        yield Site(made["alice"]), Site(made["bob"])


@pytest.fixture
def site(pair):
    return pair[0]


@pytest.mark.parametrize(
    "key", [EC, EC.replace("256", "521"), "-newkey rsa:2048", "-newkey ed25519"]
)
def test_lists_reach_whole_chains_and_open_connections(site, key):
    site.make("root", "/CN=root", None, AUTHORITY, key)
    for middle, holders in [("east", "ab"), ("west", "c")]:
        site.make(middle, f"/O={middle}", "root", AUTHORITY, key)
        for name in holders:
            site.make(name, f"/CN={name}/OU=application", middle)
    site.join("ca.pem", "ca.pem", "west.pem", "root.pem", "east.pem")
    lists = site.list("root") + site.list("east")
    (site.home / "own.crl").write_text(lists)
    site.configure("[tls]", "[tls]\ncrl = 'own.crl'")
    with site.serving():
        connections = [site.connect(name) for name in "abc"]
        assert all(map(is_served, connections))
        # As an editor on Windows would leave it.
        lists += "\ufeff" + site.list("east", "a") + site.list("root", "west")
        (site.home / "own.crl").write_text(lists, newline="\r\n")
        site.reload()
        assert list(map(is_served, connections)) == [False, True, False]
        assert list(map(site.lets_in, "abc")) == [False, True, False]
        assert site.command("cert", "revoke", "east.pem").returncode == 0
        assert not is_served(connections[1])


def test_issuing_signs_as_the_keys_own_authority_with_its_very_name(site):
    site.make("root", "/CN=root", None, AUTHORITY)
    name = "/DC=org/DC=example/OU=a/OU=b/O=Lab+CN=Issuing"
    site.make("own", name, "root", AUTHORITY, "-newkey rsa:2048")
    site.configure('"ca.key"', '"own.key"')
    refused = site.command("cert", "issue", "--name", "app", "--out", ".")
    assert "not the key of any authority" in refused.stderr
    assert not (site.home / "app.pem").exists()

    site.join("ca.pem", "ca.pem", "own.pem")
    assert site.command("cert", "issue", "--name", "app", "--out", ".").returncode == 0
    site.openssl("verify -x509_strict -CAfile root.pem -untrusted app.pem app.pem")
    with site.serving():
        assert site.lets_in("app")
    site.command("cert", "revoke", "own.pem")
    assert (
        "revoked" in site.command("cert", "issue", "--name", "b", "--out", ".").stderr
    )


def test_a_refused_certificate_gets_a_plain_line_in_the_log(site):
    cases = {
        "no common name": ("/OU=application", CLIENT),
        "2 common names": ("/CN=a/CN=b/OU=application", CLIENT),
        "version 1": ("/CN=old/OU=application", ""),
        "CA:FALSE": ("/CN=big/OU=application", AUTHORITY),
        "clientAuth": ("/CN=web/OU=application", "extendedKeyUsage=serverAuth"),
    }
    with site.serving():
        for cause, (subject, extensions) in cases.items():
            site.make("odd", subject, "ca", extensions)
            assert not site.lets_in("odd")
            wait_until(lambda cause=cause: cause in site.log())


def test_a_wrong_file_is_named_with_its_remedy(site):
    site.make("old", "/CN=alice-node/OU=node", "ca", "")
    site.make("weak", "/CN=alice-node/OU=node", "ca", key="-newkey rsa:1024")
    site.openssl("x509 -in node.pem -outform DER -out der")
    unnumbered, good = site.list("ca", numbered=False), site.list("ca")
    (site.home / "own.crl").write_text(good)
    site.configure("[tls]", "[tls]\ncrl = 'own.crl'")

    def read(name):
        return (site.home / name).read_bytes()

    lock = "-in node.key -aes256 -passout pass:secret"
    for file, content, cause in [
        ("node.pem", read("old.pem"), "version 1"),
        ("node.pem", read("der"), "openssl x509 -inform DER"),
        ("node.pem", read("csr"), "CERTIFICATE REQUEST"),
        ("node.pem", read("node.pem")[:300], "cut short"),
        ("ca.pem", read("ca.pem").decode().encode("utf-16"), "UTF-16"),
        ("node.key", site.openssl(f"pkey {lock}").encode(), "is encrypted"),
        ("node.key", site.openssl(f"ec {lock}").encode(), "is encrypted"),
        ("node.key", read("device.key"), "not the key of"),
        ("node.key", read("weak.key"), "2048 bits"),
        ("own.crl", unnumbered.encode(), "set `crlnumber`"),
        ("own.crl", (good.rstrip() + good).encode(), "line of its own"),
    ]:
        kept = read(file)
        (site.home / file).write_bytes(content)
        done = site.command("validate")
        assert done.returncode == 2 and f"{file}: " in done.stderr, done
        assert cause in done.stderr
        (site.home / file).write_bytes(kept)


def test_expiry_is_given_as_a_date_for_configured_and_issued_certificates(site):
    site.make("device", "/CN=detector/OU=device", "ca", days=10)
    end = site.openssl("x509 -in device.pem -noout -enddate -dateopt iso_8601")
    warning = f'"detector" expires on {end.split("=")[1][:16]} UTC'
    assert warning in site.command("validate").stdout
    site.command("cert", "issue", "--name", "vpn", "--out", ".")
    with site.serving():
        wait_until(lambda: warning in site.log())
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        url = f"http://{site.info['metrics']}/metrics"
        metrics = opener.open(url, timeout=30).read().decode()
    assert 'device.pem"}' in metrics and 'name="vpn",role="application"}' in metrics
    # Once it is on record, it is remembered without its file.
    site.configure('device = { cert = "device.pem", key = "device.key" }', "")
    assert warning in site.command("validate").stdout
    site.command("cert", "revoke", "--name", "detector")
    assert json.loads(site.command("validate", "--json").stdout)["warnings"] == []


@pytest.mark.parametrize("frozen", [0, 1])
def test_a_frozen_peer_is_called_that(pair, frozen):
    def status():
        return json.loads(pair[1 - frozen].command("status", "--json").stdout)["links"][
            0
        ]

    with pair[0].serving(), pair[1].serving():
        wait_until(lambda: status()["connected"])
        pair[frozen].daemon.send_signal(signal.SIGSTOP)
        wait_until(lambda: not status()["connected"])
        assert "answer" in status()["problem"]
        assert "not a result of an error" not in pair[1 - frozen].log()


@pytest.mark.skipif(os.geteuid() != 0, reason="it needs root")
@pytest.mark.parametrize("reachable", [True, False])
def test_root_leaves_files_with_the_folders_owner(site, tmp_path, reachable):
    user = pwd.getpwnam("nobody")
    run("chown", "-R", f"{user.pw_uid}:{user.pw_gid}", site.home)
    site.home.parent.chmod(0o755 if reachable else 0o700)

    def install(*command):
        key = qdistill("auth", "new", "--out", tempfile.mkdtemp(dir=tmp_path))["alice"]
        done = site.command(*command, key)
        assert Path(key).exists() == (done.returncode != 0)
        return done

    for done in [
        site.command("cert", "issue", "--name", "vpn", "--out", "certs/new"),
        site.command("cert", "revoke", "device.pem"),
        install("auth", "refill"),
        install("recover"),
    ]:
        assert done.returncode == 0, done
    assert {path.owner() for path in site.home.rglob("*")} == {"nobody"}
    if reachable:
        binary = shutil.copy(os.environ["QDISTILL"], site.home.parent)
        with site.serving(binary=binary, user=user.pw_uid, group=user.pw_gid):
            assert site.lets_in("certs/new/vpn") and not site.lets_in("device")

    # Root follows no link of the user's to files that are not the user's.
    private = tmp_path / "private"
    private.mkdir(mode=0o700)
    (private / "file").write_text("kept")
    (site.home / "revoked.txt").unlink()
    shutil.rmtree(site.home / "certs")
    shutil.rmtree(site.home / "store/alice-bob/vault")
    for link in ["revoked.txt", "certs", "store/alice-bob/vault"]:
        (site.home / link).symlink_to(private / "file" if "." in link else private)
        os.lchown(site.home / link, user.pw_uid, user.pw_gid)
    assert site.command("cert", "revoke", "device.pem").returncode != 0
    assert install("recover").returncode != 0
    (site.home / "revoked.txt").unlink()
    assert (
        site.command("cert", "issue", "--name", "b", "--out", "certs").returncode != 0
    )
    assert [(p.read_text(), p.owner()) for p in private.iterdir()] == [("kept", "root")]
