"""The tasks of one job: how they find one another, share a node's GPUs, and end together."""

import _thread
import atexit
import contextlib
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

from .._base.errors import InputError
from .terminal import say

_A_WEEK = 7 * 24 * 3600
_TO_JOIN = 1800
_TO_STOP = 30
"""The seconds in which a task must store its checkpoint and leave, once another has failed."""
_POLL = 0.5
_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


def own_gpus(found: Mapping[str, str]) -> list[int] | None:
    """Of the GPUs that a task of SLURM sees, those that it takes. An empty list is all of them.

    With None JAX decides: by JAX_LOCAL_DEVICE_IDS, or else the one numbered SLURM_LOCALID.
    """
    if "SLURM_LOCALID" not in found or found.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    on_node = int(found.get("SLURM_GPUS_ON_NODE") or 0)
    seen = next((len(found[name].split(",")) for name in _VISIBLE if found.get(name)), on_node)
    asked = re.search(r"gpu\S*?[:=](\d+)(,|$)", found.get("SLURM_TRES_PER_TASK", ""))
    per_task = found.get("SLURM_GPUS_PER_TASK", asked[1] if asked else "0").rpartition(":")[2]
    tasks, place = _tasks_on_node(found), int(found["SLURM_LOCALID"])
    if tasks == 1 or (int(per_task) and seen <= int(per_task)) or 0 < seen < on_node:
        return []
    if not seen:
        return None
    each = max(seen // (tasks or seen), 1)
    return [(place * each + n) % seen for n in range(each)]


def _tasks_on_node(found: Mapping[str, str]) -> int | None:
    """SLURM lists them for all nodes, as in 2(x3),1."""
    listed = found.get("SLURM_STEP_TASKS_PER_NODE") or found.get("SLURM_TASKS_PER_NODE", "")
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = int(found.get("SLURM_NODEID", 0))
    if node < len(counts):
        return counts[node]
    nodes = found.get("SLURM_STEP_NUM_NODES", found.get("SLURM_NNODES"))
    return 1 if nodes == found.get("SLURM_NTASKS", "") else None


def _settings() -> dict[str, Any] | None:
    """For a SLURM step of several tasks, or where variables describe one."""
    found = os.environ
    if {"JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID"} <= found.keys():
        return {name: int(found[f"JAX_{name.upper()}"]) for name in ("num_processes", "process_id")}
    tasks = int(found.get("SLURM_STEP_NUM_TASKS", found.get("SLURM_NTASKS", 1)))
    return {} if "SLURM_STEP_NODELIST" in found and tasks > 1 else None


class Team:
    """While they are `together`, a task that fails stops the others."""

    def __init__(self, together: bool) -> None:
        self.together = together
        self._ended, self._told = threading.Event(), threading.Event()

    def agree(self, identity: str) -> bool:
        """Tasks that were given different work each go on alone."""
        from .._run import tasks

        self.together = self.together and tasks.all_agree(identity)
        return self.together

    def wait(self) -> None:
        """For all tasks to come here."""
        from .._run import tasks

        if self.together:
            tasks.exchange(b"")

    def watch(self) -> None:
        from .._run import tasks

        while not self._ended.wait(_POLL) and self.together:
            if failed := tasks.posted("failed"):
                self._told.set()
                task, why = min(failed.items())
                say(f"Error: task {task} failed, so the job ends. {why.decode()}")
                _leave_in_time(1)
                _thread.interrupt_main(signal.SIGTERM)
                return

    def fail(self, error: BaseException) -> None:
        """JAX would wait, as this process exits, for tasks that are themselves waiting for it."""
        from .._run import tasks

        status = 2 if isinstance(error, InputError) else 1
        if not self._told.is_set():
            if isinstance(error, SystemExit) and isinstance(error.code, int):
                status = error.code or 1
            with contextlib.suppress(RuntimeError):
                tasks.post(
                    "failed", f"{type(error).__name__}: {error}"[:500].encode(errors="replace")
                )
        _leave_in_time(status)
        atexit.register(_leave, status)

    def end(self) -> None:
        self._ended.set()


@contextlib.contextmanager
def joined(wanted: bool) -> Iterator[Team]:
    """Start `jax.distributed`, if it is `wanted` and this is one of several tasks."""
    if not wanted or (settings := _settings()) is None:
        with stopping_on_sigterm():
            yield Team(False)
        return
    import jax

    from .._run import tasks

    if not jax.distributed.is_initialized():
        jax.distributed.initialize(
            **settings,
            local_device_ids=own_gpus(os.environ),
            initialization_timeout=_TO_JOIN,
            shutdown_timeout_seconds=_A_WEEK,
        )
    team = Team(True)
    watcher = threading.Thread(target=team.watch, daemon=True)
    with stopping_on_sigterm():
        try:
            watcher.start()
            # JAX starts its devices in all tasks at once, and would wait only minutes for that.
            team.together = len(tasks.exchange(b"")) > 1 and jax.process_count() > 1
            yield team
            team.wait()
        except BaseException as error:
            team.end()
            if team.together:
                team.fail(error)
            raise
        finally:
            team.end()
            watcher.join(_TO_STOP)


def _leave(status: int) -> None:
    """The first task runs the coordinator, without which the others abort, so it goes last."""
    from .._run import tasks

    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    with contextlib.suppress(RuntimeError):
        tasks.post("left", b"left")
        while tasks.awaits("left"):
            time.sleep(_POLL)
    os._exit(status)


def _leave_in_time(status: int) -> None:
    """Even if a thread is held in a collective that will never end."""
    timer = threading.Timer(_TO_STOP, os._exit, [status])
    timer.daemon = True
    timer.start()


@contextlib.contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Unwind as on Ctrl-C, so that a checkpoint is stored."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
