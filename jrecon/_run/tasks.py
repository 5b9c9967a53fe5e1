"""Messages between the processes of `jax.distributed`, which may be far apart in time.

They go through the store of its coordinator, where one can wait for any length of time. JAX's own
collectives allow 30 seconds for their first meeting. JAX has no public name for that store.
"""

import contextlib
import functools
import itertools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.distributed import global_state
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_LONGEST = 1 << 16
"""Longer messages go from device to device."""
_SLOWEST_POLL = 0.25
_ROUNDS = itertools.count()


def post(topic: str, message: bytes) -> None:
    _store().key_value_set_bytes(_key(topic), message, True)


def posted(topic: str) -> dict[int, bytes]:
    """So far, by each process."""
    entries = _store().key_value_dir_get_bytes(f"jrecon/{topic}")
    return {int(key.rpartition("/")[2]): message for key, message in entries}


def awaits(topic: str) -> bool:
    """Whether this process runs the coordinator, and some other has yet to post."""
    return global_state.process_id == 0 and len(posted(topic)) < global_state.num_processes


def all_agree(digest: str) -> bool:
    """Whether every process has the same digest. All must call this."""
    return len(set(exchange(digest.encode()))) == 1


def exchange(message: bytes) -> list[bytes]:
    """The message of each process."""
    head = len(message).to_bytes(8) + (message if len(message) <= _LONGEST else b"")
    heads = _met(head)
    lengths = [int.from_bytes(one[:8]) for one in heads]
    if max(lengths) <= _LONGEST:
        return [one[8:] for one in heads]
    connect()
    padded = np.frombuffer(message.ljust(max(lengths), b"\0"), np.uint8)
    rows = np.asarray(multihost_utils.process_allgather(padded))
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


@functools.cache
def connect() -> None:
    """Let all devices have their first meeting now, at a time that the processes agree on."""
    mesh = Mesh(np.array(jax.devices()), ("all",))
    ones = jax.make_array_from_callback(
        (mesh.size,), NamedSharding(mesh, PartitionSpec("all")), lambda _: np.ones(1, np.int32)
    )
    total = (
        jax.jit(jnp.sum, out_shardings=NamedSharding(mesh, PartitionSpec())).lower(ones).compile()
    )
    _met(b"compiled")
    jax.block_until_ready(total(ones))


def _met(message: bytes) -> list[bytes]:
    number, pause = next(_ROUNDS), 0.002
    post(f"round/{number}", message)
    while len(found := posted(f"round/{number}")) < global_state.num_processes:
        if posted("failed"):
            raise ConnectionAbortedError("Another task of the job has failed")
        time.sleep(pause := min(2 * pause, _SLOWEST_POLL))
    # All have come this far, so all have read the round before.
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        _store().key_value_delete(_key(f"round/{number - 1}"))
    return [found[process] for process in sorted(found)]


def _key(topic: str) -> str:
    return f"jrecon/{topic}/{global_state.process_id}"


def _store() -> Any:
    return global_state.client
