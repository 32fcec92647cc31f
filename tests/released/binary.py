"""Runs the binary under survey, and describes the JSON that it gives."""

import json
import subprocess
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# Their values show the defaults that were really applied, whatever the help says.
SETTINGS = {"eps_sec", "eps_cor", "family", "key_basis", "key_size", "source"}
# Whether these have any entries depends on chance.
OCCASIONAL = {"warnings"}


@dataclass
class Binary:
    path: Path
    folder: Path

    def run(self, line: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [self.path, *line.split()],
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=300,
            check=False,
        )

    def output(self, name: str, line: str) -> Generator[str, None, Any]:
        """Yields the command's exit code and fields under `name`, and returns its document."""
        done = self.run(f"{line} --json")
        document = json.loads(done.stdout or "null")
        yield f"{name} exits with {done.returncode}"
        yield from fields(f"{name} ", document)
        return document


def fields(path: str, value: object) -> Iterator[str]:
    name = path.rpartition(".")[2]
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(f"{path}.{key}", inner)
    elif isinstance(value, list):
        yield f"{path}: list"
        for inner in [] if name in OCCASIONAL else value:
            yield from fields(f"{path}[]", inner)
    elif name in SETTINGS or value is None:
        yield f"{path} = {json.dumps(value)}"
    else:
        yield f"{path}: {type(value).__name__}"
