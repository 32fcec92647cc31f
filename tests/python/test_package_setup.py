"""The keyword `setup`."""

import pytest
import qdistill

SETUP = """
source = "decoy"
intensities = [0.5, 0.1, 0]
probabilities = [0.6, 0.3, 0.1]
estimate = "whole"
alice_x_probability = 0.3
bob_x_probability = 0.3
pulse_rate = 1e8
eps_sec = 1e-6
strict = true
distance = 0
pulses = 1e6
"""


@pytest.fixture
def setup(tmp_path):
    path = tmp_path / "lab.toml"
    path.write_text(SETUP)
    return path


def test_one_file_serves_every_call_and_keywords_override_it(setup):
    with pytest.warns(qdistill.Doubt, match="plan does not use .*strict"):
        planned = qdistill.plan(setup=setup)
    with pytest.warns(qdistill.Doubt, match="simulate does not use .*eps_sec"):
        alice, bob = qdistill.simulate(setup=setup, events=True, seed=1)
    with pytest.warns(qdistill.Doubt, match="distill does not use distance, pulses"):
        report = qdistill.distill(alice, bob, setup=setup, eps_sec=1e-7).report
    assert (report.secrecy, report.eps_sec) == ("established", 1e-7)
    assert (report.pulses, report.seconds) == (10**6, 0.01)
    assert report.bits_per_second == pytest.approx(planned.bits_per_second, rel=0.25)
    assert sum(term.eps for term in report.eps_terms) <= 1e-7 + report.eps_cor


def test_a_fault_is_named_with_its_line(setup):
    setup.write_text("\ndistanse = 5\n")
    with pytest.raises(ValueError, match="lab.toml, line 2: .*did you mean distance"):
        qdistill.plan(setup=setup)
    with pytest.raises(ValueError, match="the path of a setup file"):
        qdistill.plan(setup={"distance": 5})


def test_all_that_is_missing_is_named_at_once():
    with pytest.raises(ValueError, match="intensities, probabilities, dark_count, est"):
        qdistill.distill([0, 1], [1, 1], source="decoy", passive_splitter=0.5)
