"""Runs the blocks of docs/guides/vpn.md between two network namespaces.

It needs root, and Daisyway 0.1.3 on PATH or named by DAISYWAY:

    apt install --no-install-recommends wireguard-go wireguard-tools charon-systemd \\
        strongswan-swanctl libcharon-extra-plugins libstrongswan-standard-plugins \\
        iproute2 iputils-ping jq
    QDISTILL=$(command -v qdistill) pytest tests/field/test_vpn.py
"""

import json
import os
import re
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from conftest import ROOT, background, daemons, qdistill, run, wait_until

GUIDE = (ROOT / "docs/guides/vpn.md").read_text()
DAISYWAY_TOML, DAISYWAY_LOOP, PPK_SETTINGS, PPK_SCRIPT, ROTATE, _ = re.findall(
    r"^```\w+\n(.*?)^```", GUIDE, re.MULTILINE | re.DOTALL
)

# No tunnel is in the kernel, so neither its WireGuard nor its ESP is needed.
STRONGSWAN_CONF = """
charon-systemd {{
    load = random nonce openssl kdf kernel-libipsec kernel-netlink socket-default vici
    plugins {{
        vici {{
            socket = unix://{folder}/vici
        }}
    }}
    journal {{
        default = -1
    }}
    filelog {{
        charon {{
            path = {folder}/charon.log
            flush_line = yes
            ike = 4
        }}
    }}
}}
swanctl {{
    load = pem
    socket = unix://{folder}/vici
}}
"""
SWANCTL_CONF = """
connections {{
    qkd {{
        version = 2
        local_addrs = {own.host}
        remote_addrs = {peer.host}
        proposals = aes256-sha256-ecp256
        local {{
            auth = psk
        }}
        remote {{
            auth = psk
        }}
        children {{
            net {{
                local_ts = {own.inner}
                remote_ts = {peer.inner}
                esp_proposals = aes256gcm16
            }}
        }}
    }}
}}
secrets {{
    ike {{
        secret = the-usual-authentication
    }}
}}
"""


def edited(text, changes):
    for old, new in changes.items():
        assert old in text, f"the guide no longer has {old}"
        text = text.replace(old, str(new))
    return text


class Site:
    """A gateway and its node, in a namespace of their own."""

    def __init__(self, folder, number):
        self.folder, self.config = folder, folder / "qdistill.toml"
        self.host, self.inner = f"192.0.2.{number}", f"198.51.100.{number}"
        self.name = f"qv{os.getpid()}{folder.name[0]}"
        path = f"PATH={folder.parent}/bin:{os.environ['PATH']}"
        self.inside = ["ip", "netns", "exec", self.name, "env", "-C", folder, path]
        self.inside.append(f"STRONGSWAN_CONF={folder}/strongswan.conf")
        self.inside.append(f"SWANCTL_DIR={folder}")

    def sh(self, script):
        return run(*self.inside, "sh", "-ec", script).stdout.strip()

    def succeeds(self, script):
        command = [*self.inside, "sh", "-ec", script]
        return subprocess.run(command, timeout=60, check=False).returncode == 0

    def start(self, script):
        return background(*self.inside, "sh", "-ec", script)

    def qdistill(self, *args):
        return qdistill(*args, "--config", self.config, inside=self.inside)

    def reaches(self, peer):
        return self.succeeds(f"ping -c 1 -W 2 -I {self.inner} {peer.inner}")

    def journal(self, event):
        [file] = self.folder.glob("store/*/journal.jsonl")
        lines = map(json.loads, file.read_text().splitlines())
        return [id for it in lines if it["event"] == event for id in it["key_IDs"]]

    def drain(self, keep=0):
        stored = self.qdistill("status")["links"][0]["stored_bits"]
        self.qdistill("key", "get", "--size", stored - keep)


def stock(sites, batch):
    out = sites[0].folder.parent
    files = qdistill("simulate", "--out", out, "--bits", 100_000, "--qber", 0.02)
    sites[0].qdistill("submit", "--batch", batch, files["alice"])
    sites[1].qdistill("submit", "--batch", batch, files["bob"], "--wait")


@pytest.fixture
def sites(tmp_path):
    alice, bob = sites = Site(tmp_path / "alice", 1), Site(tmp_path / "bob", 2)
    qdistill("init", tmp_path, "--alice-host", alice.host, "--bob-host", bob.host)
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/qdistill").symlink_to(shutil.which(os.environ["QDISTILL"]))
    with ExitStack() as cleanup:
        for site in sites:
            run("ip", "netns", "add", site.name)
            cleanup.callback(run, "ip", "netns", "delete", site.name)
        alice.sh(f"ip link add wire type veth peer name wire netns {bob.name}")
        for site in sites:
            site.sh(f"ip address add {site.host}/24 dev wire")
            site.sh("ip link set wire up; ip link set lo up")
        with daemons([alice.config, bob.config], insides=[alice.inside, bob.inside]):
            stock(sites, 1)
            yield sites


@pytest.fixture
def wireguard(sites, tmp_path):
    """A working tunnel, and a function that starts the guide's commands on it."""
    daisyway = shutil.which(os.environ.get("DAISYWAY", "daisyway"))
    assert daisyway, "install Daisyway, or set DAISYWAY"
    (tmp_path / "bin/daisyway").symlink_to(Path(daisyway).resolve())
    public = {s: s.sh("umask 077; wg genkey | tee private | wg pubkey") for s in sites}
    with ExitStack() as running:
        for own, peer in (sites, sites[::-1]):
            control = Path(f"/var/run/wireguard/{own.name}.sock")
            running.callback(control.unlink, missing_ok=True)
            running.enter_context(own.start(f"wireguard-go -f {own.name}"))
            wait_until(control.exists)
            own.sh(f"""
                wg set {own.name} private-key private listen-port 51820 \
                    peer {public[peer]} endpoint {peer.host}:51820 allowed-ips {peer.inner}
                ip address add {own.inner}/24 dev {own.name}
                ip link set {own.name} up""")

        def start():
            for own, peer in (sites, sites[::-1]):
                keys = {"PEER_PUBLIC_KEY": public[peer]}
                changes = {**keys, "OWN_PUBLIC_KEY": public[own], "= 120": "= 4"}
                if own is sites[1]:
                    changes["192.0.2.1:7402"] = f"{own.host}:7412"
                    changes |= {"listen": "endpoint", '"bob"': '"alice"'}
                config = edited(DAISYWAY_TOML, changes)
                (own.folder / "daisyway.toml").write_text(config)
                loop = edited(DAISYWAY_LOOP, {**keys, "wg0": own.name})
                running.enter_context(own.start(loop))

        yield start


def test_wireguard_rekeys_while_there_is_key_and_closes_without(sites, wireguard):
    alice, bob = sites
    seen = ["(none)"]

    def keys():
        return [s.sh(f"wg show {s.name} preshared-keys").split()[1] for s in sites]

    def is_new():
        ours, theirs = keys()
        return ours == theirs and ours not in seen

    def handshakes():
        for site in sites:
            # Setting the peer anew drops its session.
            site.sh(f"wg showconf {site.name} > wg.conf")
            site.sh(f"wg setconf {site.name} wg.conf")
            assert site.sh(f"wg show {site.name} latest-handshakes").endswith("\t0")
        return alice.reaches(bob)

    def rekeys():
        wait_until(is_new)
        seen.append(keys()[0])
        assert handshakes()
        assert keys() == [seen[-1]] * 2

    alice.drain(keep=3 * 256)
    wireguard()
    for _ in range(3):
        rekeys()
    # Daisyway hashes a key with a nonce, so its origin shows in the count and the IDs.
    wait_until(lambda: seen[-1] not in keys())
    assert len(bob.journal("fetch")) == 3
    assert bob.journal("fetch") == alice.journal("draw")[1:]
    assert len(set(keys())) == 2
    assert not handshakes()
    stock(sites, 2)
    rekeys()


@pytest.fixture
def rotate(sites):
    """Both gateways with the guide's settings, and its line that changes the key."""
    with ExitStack() as running:
        for own, peer in (sites, sites[::-1]):
            folder, swanctl = own.folder, own.folder / "swanctl.conf"
            script = edited(PPK_SCRIPT, {"/etc/swanctl": folder})
            (folder / "conf.d").mkdir()
            (folder / "ppk").write_text(script)
            (folder / "ppk").chmod(0o700)
            swanctl.write_text(SWANCTL_CONF.format(own=own, peer=peer) + PPK_SETTINGS)
            settings = STRONGSWAN_CONF.format(folder=folder)
            (folder / "strongswan.conf").write_text(settings)
            own.sh(f"ip address add {own.inner} dev lo")
            running.enter_context(own.start("charon-systemd"))
            wait_until((folder / "vici").exists)
            own.sh("swanctl --load-all")
        at_bob = " ".join(map(str, sites[1].inside))
        yield edited(ROTATE.strip(), {"ssh bob /etc/qdistill": f"{at_bob} ."})


def vault_data(store):
    """The data bytes of the vault's files, without the ends of their cells."""
    cells = b"".join(file.read_bytes() for file in store.glob("*/vault/*"))
    return b"".join(cells[at : at + 440] for at in range(0, len(cells), 512))


def log(site):
    return (site.folder / "charon.log").read_text()


def used_ppks(site):
    """The PPKs that went into IKE SAs, from the hex dumps in the log."""
    dumps = re.findall(r"derive keys using PPK.*\n(.*\n.*)", log(site))
    rows = [re.findall(r"\d+: ((?:\w\w ){16})", dump) for dump in dumps]
    return [bytes.fromhex("".join(row)) for row in rows]


def test_strongswan_rekeys_while_there_is_key_and_can_close_without(sites, rotate):
    alice, bob = sites
    pool = vault_data(alice.folder / "store")
    for _ in range(3):
        alice.sh(rotate)
        assert alice.reaches(bob)
    ids, keys = alice.journal("draw"), used_ppks(alice)
    assert bob.journal("fetch") == ids
    for site in sites:
        assert re.findall(r"using PPK for PPK_ID '(.*)@qkd'", log(site)) == ids
    assert used_ppks(bob) == keys and len(set(keys)) == 3
    assert all(len(key) == 32 and key in pool for key in keys)
    wait_until(lambda: alice.sh("swanctl --list-sas").count("ESTABLISHED") == 1)
    assert "qkd: #3, ESTABLISHED" in alice.sh("swanctl --list-sas")

    alice.drain()
    assert not alice.succeeds(rotate)
    assert alice.reaches(bob)
    alice.sh(rotate + re.search(r"`(\|\| swanctl.*?)`", GUIDE)[1])
    assert not alice.reaches(bob)
    stock(sites, 2)
    alice.sh(rotate)
    assert alice.reaches(bob)


def test_strongswan_refuses_no_key_and_unequal_keys(sites, rotate):
    alice, bob = sites
    assert not alice.succeeds("swanctl --initiate --child net")
    assert "PPK required" in log(alice) + log(bob)
    script = bob.folder / "ppk"
    script.write_text(edited(script.read_text(), {"].key')": "].key' | tr a-z b-za)"}))
    assert not alice.succeeds(rotate)
    assert "MAC mismatched" in log(bob)
    assert not alice.reaches(bob)
