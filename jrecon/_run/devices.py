"""Where an ensemble runs: on which devices and cores, and in batches of what size."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._base.memory import device_memory, require_memory
from .._base.threads import cores

_MAX_BATCH = 1024


class Placement(NamedTuple):
    batch_size: int
    mesh: Mesh | None
    """The devices that share each batch, if there are several."""
    threads: int
    """How many batches are under way at once, each in a thread."""


def place(wanted: int | None, count: int, needed: int) -> Placement:
    """For `count` samples of `needed` bytes. A `wanted` batch size is rounded up to the devices."""
    available, on_cpu = device_memory(), jax.default_backend() == "cpu"
    room = max(available // (2 * needed), 1)
    devices = jax.local_devices()[: 1 if jax.config.values["jax_default_device"] else count]
    # The devices of a CPU share one memory.
    devices = devices[:room] if on_cpu else devices
    if wanted is None:
        # A CPU gains nothing from `vmap`, and a lone chain gives the same bits for any count.
        most = len(devices) * (1 if on_cpu else min(room, _MAX_BATCH))
        size = math.ceil(count / math.ceil(count / most))
    else:
        size = min(wanted, count)
    devices = devices[:size]
    each = math.ceil(size / len(devices))
    size = each * len(devices)
    advice = (
        "Use a smaller batch_size." if each > 1 else "Use a smaller shape, or share it in slabs."
    )
    require_memory(needed * (size if on_cpu else each), available, f"A batch of {size}", advice)
    threads = min(cores() // len(devices), room // size, math.ceil(count / size)) if on_cpu else 1
    mesh = Mesh(np.array(devices), ("chains",)) if len(devices) > 1 else None
    return Placement(size, mesh, max(threads, 1))
