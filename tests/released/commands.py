"""Commands, their arguments and flags, and the defaults and choices that the help gives."""

import re
from collections.abc import Iterator

from binary import Binary

ENTRY = re.compile(r"^(?: {2}(?:-\w, --|-\w\b|<|\[)| {6}--)", re.MULTILINE)


def facts(binary: Binary, command: str = "") -> Iterator[str]:
    name, text = f"qdistill{command}", binary.run(f"{command} -h").stdout
    yield name
    starts = [entry.start() for entry in ENTRY.finditer(text)]
    place = 0
    for start, end in zip(starts, [*starts[1:], len(text)]):
        head, *rest = re.split(r"\s{2,}", text[start:end].strip())
        if head.startswith("-"):
            flags = re.findall(r"(?<!\S)--?[\w-]+", head)
            yield from (f"{name} {flag} takes {head.count('<')}" for flag in flags)
            subject = f"{name} {flags[-1]}"
        else:
            place += 1
            subject = f"{name} argument {place}"
            yield subject + (" repeats" if head.endswith("...") else "")
        yield from notes(subject, " ".join(rest))
    listing = text.partition("Commands:\n")[2].partition("\n\n")[0]
    for below in re.findall(r"^ {2}(?!help\b)([\w-]+)", listing, re.MULTILINE):
        yield from facts(binary, f"{command} {below}")


def notes(subject: str, description: str) -> Iterator[str]:
    # A default of several words is prose, which may be reworded.
    for default in re.findall(r"\[default: ([^\]\s]+)\]", description):
        yield f"{subject} defaults to {default}"
    for choices in re.findall(r"\[possible values: ([^\]]+)\]", description):
        yield from (f"{subject} may be {choice}" for choice in choices.split(", "))
