"""The alert rules, run by promtool on what real daemons serve."""

import re
import urllib.request
from pathlib import Path

import yaml
from conftest import ROOT, daemons, free_base_port, qdistill, run, wait_until


def scrape(sites):
    """Each sample's value by its series, with the site's name as its instance."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    samples = {}
    for name, site in sites.items():
        text = (
            opener.open(f"http://{site['metrics']}/metrics", timeout=30).read().decode()
        )
        for metric, labels, value in re.findall(
            r"^(\w+)(?:\{(.*)\})? (\S+)$", text, re.MULTILINE
        ):
            samples[f'{metric}{{instance="{name}",{labels}}}'] = value
    return samples


def assert_alerts(folder, samples, expected):
    """Holds `samples` for two hours, in which the hops go on making blocks."""

    def values(series, value):
        is_rising = (
            series.startswith("qdistill_blocks_ok") and 'link="a-c"' not in series
        )
        return f"{float(value):.20f}+{int(is_rising)}x120"

    firing = [
        {
            "labels": f'{{alertname="{alert}",instance="{site}",link="{link}"}}',
            "value": 1,
        }
        for alert, site, link in expected
    ]
    query = "count by (alertname, instance, link) (ALERTS)"
    test = {
        "interval": "1m",
        "input_series": [
            {"series": series, "values": values(series, value)}
            for series, value in samples.items()
        ],
        "promql_expr_test": [{"expr": query, "eval_time": "2h", "exp_samples": firing}],
    }
    rules = str(ROOT / "deploy/monitoring/alerts.yml")
    (folder / "live.yml").write_text(
        yaml.safe_dump({"rule_files": [rules], "tests": [test]})
    )
    run("promtool", "test", "rules", folder / "live.yml")


def test_a_healthy_chain_raises_no_alert_and_a_starved_one_does(tmp_path):
    sites = qdistill(
        "init", tmp_path, "--chain", "a,b,c", "--base-port", free_base_port(30)
    )
    configs = [sites[name]["config"] for name in "abc"]
    first = Path(configs[0])
    first.write_text(
        first.read_text().replace("# fill_bits = 67108864", "fill_bits = 32000")
    )

    def feed(hop, bits):
        link = ["a-b", "b-c"][hop]
        options = ["--link", link, "--bits", bits, "--qber", 0.01, "--wait"]
        qdistill("simulate", "--feed", *configs[hop : hop + 2], *options)

    def links(place):
        return qdistill("status", "--config", configs[place])["links"]

    with daemons(configs, insides=[()] * 3):
        wait_until(lambda: all(link["connected"] for link in links(1)))
        ends = [(site, "a-c") for site in "ac"]
        hops = [("a", "a-b"), ("b", "a-b"), ("b", "b-c"), ("c", "b-c")]
        wait_until(lambda: all(links(end)[0]["relay"]["waiting_for"] for end in (0, 2)))
        starved = scrape(sites)

        feed(0, 60_000)
        feed(1, 60_000)
        wait_until(
            lambda: min(links(end)[0]["stored_bits"] for end in (0, 2)) >= 32_000
        )
        wait_until(lambda: not links(2)[0]["relay"]["waiting_for"])
        # The parcels have left the hops fewer than the 100 keys at which a link counts as low.
        assert all(link["stored_bits"] < 25_600 for link in links(1))
        healthy = scrape(sites)

    assert_alerts(tmp_path, healthy, [])
    low = [("QdistillKeyLow", *link) for link in ends + hops]
    assert_alerts(tmp_path, starved, low + [("QdistillNoNewKey", *end) for end in ends])
