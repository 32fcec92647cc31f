"""Events that were made from time tags keep their mark on each way through the package."""

import conftest
import pandas as pd
import pytest
import qdistill

MAP = "1=Z0,2=Z1,3=X0,4=X1"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("converted")
    conftest.qdistill("simulate", "--tags", "--seconds=1", "--seed=1", "--out", folder)
    tags = folder / "alice.csv", folder / "bob.csv"
    maps = f"--alice-channels={MAP}", f"--bob-channels={MAP}"
    made = conftest.qdistill("convert", *tags, *maps, "--out", folder / "events")
    return made["alice"], made["bob"]


@pytest.mark.filterwarnings("ignore::qdistill.Doubt")
@pytest.mark.parametrize("load", [str, pd.read_csv, qdistill.read])
def test_converted_events_make_no_established_key(files, load):
    report = qdistill.distill(*map(load, files)).report
    assert report.secrecy == "not-established"
    assert any("made from time tags" in warning for warning in report.warnings)
