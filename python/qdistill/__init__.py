"""Post-processing for quantum key distribution: from raw bits, events or time tags to secret keys.

    alice, bob = qdistill.simulate(bits=100_000, qber=0.02)
    result = qdistill.distill(alice, bob, estimate="whole", reconciler="cascade")
    result.key, result.report.secret_bits

`help()` on a function explains its keywords. They have the names and defaults of the matching
command's flags, and None leaves one at its default. Python cannot wipe its objects, so keys and
arrays may stay in this process's memory after their last use.
"""

import pkgutil as _pkgutil

from ._analysis import Analysis, analyze
from ._clients import Application, Batch, Device, Key
from ._errors import (
    DaemonError,
    Doubt,
    KeywordError,
    NoKey,
    NumberUsed,
    Rejected,
    Unavailable,
)
from ._keys import distill, hash, reconcile, seed_bits
from ._laboratory import coincide, key_length, plan, simulate
from ._native import VERSION
from ._reading import inspect, read
from ._results import (
    Coincidences,
    Distilled,
    KeyLength,
    Plan,
    Plot,
    Reconciled,
    Record,
    Report,
    Simulation,
)

__version__ = VERSION
__all__ = [
    "Analysis",
    "Application",
    "Batch",
    "Coincidences",
    "DaemonError",
    "Device",
    "Distilled",
    "Doubt",
    "Key",
    "KeyLength",
    "KeywordError",
    "NoKey",
    "NumberUsed",
    "Plan",
    "Plot",
    "Reconciled",
    "Record",
    "Rejected",
    "Report",
    "Simulation",
    "Unavailable",
    "analyze",
    "coincide",
    "distill",
    "hash",
    "inspect",
    "key_length",
    "plan",
    "read",
    "reconcile",
    "seed_bits",
    "simulate",
]

# Code that protoc generated is `qdistill.v1`, which this package must not hide.
__path__ = _pkgutil.extend_path(__path__, __name__)
