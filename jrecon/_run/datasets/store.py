"""A data set's finished samples: in shards while it is made, and then in one HDF5 file."""

import contextlib
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._files.archive import read_archive, write_archive
from ..._files.atomic import remove_partial, replacing
from ..._files.formats.hdf5 import creating_hdf5
from ..checkpoints import is_usable

VERSION = 1
KIND = "jrecon data set"
_SHARD = "shard of a data set"
_SHARD_BYTES, _SHARD_ROWS = 2**26, 1024
Row = dict[str, Any]
"""All that is stored of one sample, by its path in the file."""


def folder_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.checkpoint")


def remove_checkpoint(path: Path) -> None:
    """Only what a data set's run has put there."""
    folder = folder_of(path)
    for pattern in ("shard-*.npz", ".jrecon-*.part"):
        for file in folder.glob(pattern):
            file.unlink(missing_ok=True)
    for own in folder.glob("sample-*"):
        shutil.rmtree(own, ignore_errors=True)
    with contextlib.suppress(OSError):
        folder.rmdir()


class Store:
    def __init__(self, path: Path, digest: str, interval: float) -> None:
        self._path, self._digest, self._interval = path, digest, interval
        self.folder, self._stored = folder_of(path), time.monotonic()
        self._waiting: dict[int, Row] = {}
        self._shards: dict[Path, list[int]] = {}
        for shard in filter(is_usable, sorted(self.folder.glob("shard-*.npz"))):
            contents, _ = read_archive(shard, {_SHARD: VERSION}, with_arrays=False)
            if contents["digest"] != digest:
                raise InputError(
                    f"The checkpoint in {self.folder} is from other settings. Go back to those, "
                    "or remove the folder."
                )
            self._shards[shard] = contents["indices"]

    @property
    def finished(self) -> set[int]:
        return {index for indices in self._shards.values() for index in indices}

    def add(self, index: int, row: Row) -> None:
        self._waiting[index] = row
        count, due = len(self._waiting), time.monotonic() - self._stored >= self._interval
        if due or count >= _SHARD_ROWS or count * row["samples"].nbytes >= _SHARD_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        indices = sorted(self._waiting)
        rows, shard = (
            [self._waiting[index] for index in indices],
            self.folder / f"shard-{indices[0]}.npz",
        )
        arrays = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
        self.folder.mkdir(exist_ok=True)
        with replacing(shard) as file:
            write_archive(
                file, _SHARD, VERSION, {"digest": self._digest, "indices": indices}, arrays
            )
        self._shards[shard], self._waiting, self._stored = indices, {}, time.monotonic()

    def assemble(self, count: int, attributes: Mapping[str, Any], values: np.ndarray) -> list[str]:
        """Write the file and remove the shards. Returns the samples' notes that are not empty."""
        self.flush()
        notes = []
        remove_partial(self._path.parent, [self._path])
        with replacing(self._path) as file, creating_hdf5(file) as store:
            store.attrs.update({"kind": KIND, "version": VERSION, **attributes})
            store["values"] = values
            for indices, arrays in self._read():
                notes += filter(None, arrays["notes"].tolist())
                for name, rows in arrays.items():
                    text = rows.dtype.kind == "U"
                    if name not in store:
                        _create(store, name, count, rows)
                    store[name][indices] = rows.astype(object) if text else rows
        remove_checkpoint(self._path)
        return notes

    def _read(self) -> Iterator[tuple[list[int], dict[str, np.ndarray]]]:
        for shard, indices in self._shards.items():
            yield indices, read_archive(shard, {_SHARD: VERSION})[1]


def _create(store: Any, name: str, count: int, rows: np.ndarray) -> None:
    import h5py

    shape = rows.shape[1:]
    # Each sample is compressed by itself, so that a training loop can read any one.
    layout = {"chunks": (1, *shape), "compression": "gzip"} if name == "samples" else {}
    kind = h5py.string_dtype() if rows.dtype.kind == "U" else rows.dtype
    store.create_dataset(name, (count, *shape), kind, track_times=False, **layout)
