from collections.abc import Sequence
from typing import TypeAlias, final

__all__ = [
    "VERSION",
    "Application",
    "Batch",
    "Device",
    "Refusal",
    "call",
    "hash",
    "main",
    "read",
    "reconcile",
]

_Packed: TypeAlias = tuple[bytes, int]
_Data: TypeAlias = _Packed | tuple[str, bytes] | str
_Reply: TypeAlias = tuple[int, str, bytes]
_Credentials: TypeAlias = tuple[str, str, str, str, str]

VERSION: str

def call(
    command: str, flags: Sequence[str], inputs: tuple[_Data, _Data] | None
) -> _Reply: ...
def hash(flags: Sequence[str], bits: _Packed, seed: _Packed) -> _Reply: ...
def read(flags: Sequence[str], data: _Data, side: str | None) -> _Reply: ...
def reconcile(
    alice: _Packed, bob: _Packed, reconciler: str, error_rate: float | None
) -> _Reply: ...
def main(arguments: Sequence[str]) -> int: ...

class Refusal(Exception): ...

@final
class Batch:
    def number(self) -> int: ...
    def warnings(self) -> list[str]: ...

@final
class Device:
    @staticmethod
    def from_config(path: str, link: str | None) -> Device: ...
    @staticmethod
    def connect(
        credentials: _Credentials,
        link: str | None,
        role: str,
        decoy: tuple[Sequence[float], Sequence[float]] | None,
        passive: tuple[float, float] | None,
    ) -> Device: ...
    def batch(self, number: int, data: _Data, reading: dict[str, str]) -> Batch: ...
    def submit(self, batch: Batch, wait: bool) -> str: ...
    def next_batch(self) -> int: ...
    def flush(self) -> int: ...
    def status(self) -> str: ...

@final
class Application:
    @staticmethod
    def from_config(path: str) -> Application: ...
    @staticmethod
    def connect(credentials: _Credentials) -> Application: ...
    def get(
        self, number: int, size: int, peers: Sequence[str], wait_ms: int
    ) -> list[tuple[str, bytes, bool, str]]: ...
    def fetch(
        self, ids: Sequence[str], drawer: str | None
    ) -> list[tuple[str, bytes, bool, str]]: ...
    def status(self) -> str: ...
