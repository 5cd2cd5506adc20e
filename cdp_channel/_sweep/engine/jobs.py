"""Jobs, and the plans that ask for them.

A job's result depends on nothing but its key. So it does not matter which worker runs it, or when,
and a saved result serves any later plan that asks for the same job.

A plan is a generator. It yields a `Stage`, and goes on once the stage's results have been taken.
They are taken in the order of the jobs, so no plan depends on which worker is quickest.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import msgspec
import numpy as np

Outcome = TypeVar("Outcome")


class Subject(Protocol):
    """What the jobs of one curve work on. It is pickled for workers."""

    @property
    def key(self) -> str:
        """What tells it from the other curves of a checkpoint."""


class Kind(NamedTuple):
    """Jobs that are run as `run(subject, snr_db, index, *arguments)`.

    Users' checkpoints hold the `name`, and the fields of `result_type`. So a kind takes a new name
    whenever the meaning of its results changes. Its old results are then never asked for.
    """

    name: str
    run: Callable[..., Any]
    result_type: Any


class Key(NamedTuple):
    curve: str
    kind: str
    snr_db: float
    number: int  # The job's index.
    digest: str  # Of all else that decides its result.


@dataclass(frozen=True)
class Job:
    kind: Kind
    subject: Subject
    snr_db: float
    index: int = 0
    arguments: tuple[Any, ...] = ()
    context: Any = None  # Settings of the subject that only this kind of job depends on.

    @property
    def key(self) -> Key:
        rest = digest((self.arguments, self.context))
        return Key(self.subject.key, self.kind.name, self.snr_db, self.index, rest)


class Stage(NamedTuple):
    """Jobs that may run side by side. If `take(result)` returns true, the rest are not needed."""

    jobs: Iterable[Job]
    take: Callable[[Any], bool | None]


Plan = Generator[Stage, None, Outcome]


def result_of(job: Job) -> Plan[Any]:
    results: list[Any] = []
    yield Stage([job], results.append)
    return results[0]


def seeds_for(seed: int, purpose: str, snr_db: float, *indices: int) -> np.random.SeedSequence:
    """Random numbers that depend on what a job is, and not on its place in a sweep."""
    snr_bits = int(np.float64(snr_db + 0.0).view(np.uint64))  # Adding 0 turns -0 into 0.
    key = zlib.crc32(purpose.encode()), *divmod(snr_bits, 2**32), *indices
    return np.random.SeedSequence(seed, spawn_key=key)


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    return value.item()


def _to_numpy(_: type, saved: Any) -> Any:
    dtype, shape, data = saved
    return np.frombuffer(data, dtype).reshape(shape)


def encoded(value: Any) -> bytes:
    """Dataclasses, tuples, numbers and arrays as MessagePack."""
    return msgspec.msgpack.encode(value, enc_hook=_from_numpy)


def decoded(data: bytes, result_type: Any) -> Any:
    return msgspec.msgpack.decode(data, type=result_type, dec_hook=_to_numpy)


def digest(value: Any) -> str:
    return hashlib.sha256(encoded(value)).hexdigest()[:24]
