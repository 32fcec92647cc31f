"""Aligning, predicting and simulating a link."""

import functools
import json
import tempfile
from pathlib import Path
from typing import Any, Unpack

from . import _data, _keywords, _native, _reading
from ._command import Command
from ._errors import warn
from ._results import Against, Coincidences, KeyLength, Plan, Plot, Simulation


def coincide(
    alice: _data.Data, bob: _data.Data, **keywords: Unpack[_keywords.Coincide]
) -> Coincidences:
    """Finds the clocks of two recordings of time tags, and counts their pairs by detector.

    It reads the bits of every pair, so make no key from the same recording. With no lock it raises `NoKey`.
    """
    with tempfile.TemporaryDirectory() as folder:
        plot = keywords.get("plot") or Path(folder, "plot.svg")
        command = Command(_keywords.Coincide, {**keywords, "plot": plot})
        document = _run("coincide", command, _data.both(alice, bob, keywords))
        warn(map(command.reworded, document["warnings"]))
        return Coincidences(document, Plot(Path(plot).read_text(encoding="utf-8")))


def key_length(**keywords: Unpack[_keywords.KeyLength]) -> KeyLength:
    """The key length for a block's counts, as `qdistill keylength` gives it."""
    return KeyLength(_run("keylength", Command(_keywords.KeyLength, keywords)))


def plan(**keywords: Unpack[_keywords.Plan]) -> Plan:
    """Predicts the key rate of a link, and chooses its settings."""
    return Plan(
        _run("plan", Command(_keywords.Plan, keywords)),
        functools.partial(_draw, keywords),
    )


def simulate(**keywords: Unpack[_keywords.Simulate]) -> Simulation:
    """Simulates sifted bits or, with `events` or `tags`, those. Its arrays are as `read` gives them.

    With `out`, the command's files are kept too. Nothing that it gives is secret.
    """
    with tempfile.TemporaryDirectory() as folder:
        chosen: dict[str, object] = {**keywords}
        if keywords.get("out") is None:
            chosen.update(
                out=folder,
                packed=bool(keywords.get("events")) and not keywords.get("tags"),
            )
        document = _run("simulate", Command(_keywords.Simulate, chosen))
        files = {side: document.pop(side) for side in ("alice", "bob")}
        if "bits" in document:
            sides: list[Any] = [
                _data.unpacked(Path(file).read_bytes(), document["bits"])
                for file in files.values()
            ]
        else:
            sides = [
                _reading.load(file, Command(_keywords.Nothing, {}), side)[0]
                for side, file in files.items()
            ]
    return Simulation(document, sides, _keywords_of(document.get("distill_with", "")))


def _run(
    name: str, command: Command, inputs: tuple[_data.Native, _data.Native] | None = None
) -> dict[str, Any]:
    code, text, _ = _native.call(name, command.flags(), inputs)
    return command.document(code, text)


def _draw(keywords: _keywords.Plan, against: Against) -> Plot:
    with tempfile.TemporaryDirectory() as folder:
        plot = Path(folder, "plot.svg")
        _run(
            "plan",
            Command(_keywords.Plan, {**keywords, "plot": plot, "against": against}),
        )
        return Plot(plot.read_text(encoding="utf-8"))


def _keywords_of(flags: str) -> dict[str, Any]:
    """Of flags that each have a value."""

    def value(text: str) -> Any:
        try:
            return json.loads(f"[{text}]" if "," in text else text)
        except ValueError:
            return text

    words = flags.split()
    return {
        flag[2:].replace("-", "_"): value(text)
        for flag, text in zip(words[::2], words[1::2], strict=True)
    }
