"""Services, methods, fields and enumerators, each with its number and type."""

import re
from collections.abc import Iterator
from pathlib import Path


def facts(folder: Path) -> Iterator[str]:
    for file in folder.rglob("*.proto"):
        text = re.sub(r"//[^\n]*|/\*.*?\*/", "", file.read_text(), flags=re.DOTALL)
        scope: list[str] = []
        for spaced, end in re.findall(r"([^{};]*)([{};])", text):
            statement = " ".join(spaced.split())
            keyword, _, rest = statement.partition(" ")
            if end == "}":
                scope.pop()
            elif keyword == "package":
                scope.append(rest)
            elif keyword not in {"", "syntax", "import", "option", "reserved"}:
                yield f"{'.'.join(scope)}: {statement}"
            if end == "{":
                scope.append(rest)
