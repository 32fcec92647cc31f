"""Each function's keywords. They are its command's flags, and None leaves one at its default."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

from numpy.typing import NDArray

Path: TypeAlias = str | os.PathLike[str]
Count: TypeAlias = int | float
Numbers: TypeAlias = float | Sequence[float] | NDArray[Any] | str
# As the flag has it, or as in {"bit": "state"} and {1: "Z0", 2: "Z1", 3: "X0", 4: "X1"}.
Map: TypeAlias = str | Mapping[Any, Any]


class Nothing(TypedDict):
    pass


class Devices(TypedDict, total=False):
    estimate: str | None
    reconciler: str | None
    x_share: Numbers | None
    intensities: Numbers | None
    probabilities: Numbers | None
    intensity_tolerance: float | None
    vacuum_tolerance: float | None
    bit_bias: float | None
    detector_mismatch: float | None
    passive_splitter: float | None
    dark_count: float | None
    eps_sec: float | None
    eps_cor: float | None
    entangled: bool | None
    b_step: bool | None


class TagFiles(TypedDict, total=False):
    time_unit: str | float | None
    tag_format: str | None
    tag_columns: Map | None
    reference_period_ns: float | None


class Tags(TagFiles, total=False):
    alice_channels: Map | None
    bob_channels: Map | None
    alice_delays_ns: Numbers | None
    bob_delays_ns: Numbers | None
    dead_time_ns: float | None
    time_step_ps: float | None
    window_ns: float | None


class Read(TagFiles, total=False):
    format: str | None
    columns: Map | None
    basis_labels: str | Sequence[str] | None


class Submit(Read, total=False):
    channels: Map | None


class Coincide(Tags, total=False):
    plot: Path | None


class Distill(Devices, Tags, total=False):
    out: Path | None
    transcript: Path | None
    format: str | None
    key_basis: str | None
    invert_basis: str | None
    family: str | None
    source: str | None
    alice_columns: Map | None
    bob_columns: Map | None
    basis_labels: str | Sequence[str] | None
    invert_bob: bool | None
    short_seed: bool | None
    strict: bool | None
    timing_spread_ns: float | None
    afterpulse: float | None
    late_afterpulse: float | None
    test_bits: Count | None
    sync_pulses: Count | None
    pulse_rate: float | None


class Hash(TypedDict, total=False):
    family: str | None
    weak_design: str | None
    one_bit_extractor: str | None
    one_bit_seed_bits: Count | None
    short_seed: bool | None


class KeyLength(Devices, total=False):
    key_bits: Count | None
    test_bits: Count | None
    leak_bits: Count | None
    delta: Count | None
    dropped_pairs: Count | None
    safety_bits: Count | None
    sacrificed_bits: Count | None
    test_errors: Numbers | None
    key_detections: Numbers | None
    key_errors: Numbers | None
    errors: Numbers | None
    corrected_errors: Numbers | None
    test_detections: Numbers | None
    x_bits: Numbers | None
    x_errors: Numbers | None
    cross_clicks: Numbers | None
    bound: str | None
    min_entropy: float | None
    storage_r: float | None
    phase_error_rate: float | None


class Plan(Devices, total=False):
    source: str | None
    against: str | None
    intensity_count: Count | None
    block_bits: Count | None
    pulses: Count | None
    distance: float | None
    attenuation: float | None
    loss: float | None
    detector_efficiency: float | None
    misalignment: float | None
    pulse_rate: float | None
    key_basis_share: float | None
    sifted: bool | None
    plot: Path | None


class Simulate(TypedDict, total=False):
    out: Path | None
    bits: Count | None
    seed: Count | None
    pulses: Count | None
    drift_period: Count | None
    burst_pulses: Count | None
    sync_pulses: Count | None
    sync_divider: Count | None
    events: bool | None
    packed: bool | None
    tags: bool | None
    qcrypto: bool | None
    eve: str | None
    source: str | None
    key_basis: str | None
    intensities: Numbers | None
    probabilities: Numbers | None
    alice_delays_ns: Numbers | None
    bob_delays_ns: Numbers | None
    qber: float | None
    eve_share: float | None
    key_basis_share: float | None
    distance: float | None
    attenuation: float | None
    detector_efficiency: float | None
    dark_count: float | None
    misalignment: float | None
    drift: float | None
    burst_chance: float | None
    burst_error: float | None
    intensity_error: float | None
    bit_bias: float | None
    detector_mismatch: float | None
    passive_splitter: float | None
    seconds: float | None
    pair_rate: float | None
    single_rate: float | None
    pulse_rate: float | None
    jitter_ns: float | None
    dead_time_ns: float | None
    offset_ns: float | None
    drift_ppm: float | None
    ramp: float | None
