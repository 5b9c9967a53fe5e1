"""What the records beside some samples say of them: their run, its scatter and its energies."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import record
from .terminal import say

HISTORIES = 8
"""The samples whose energies are kept for the report."""


class Ensemble:
    """Some files that are to be pooled."""

    def __init__(self, paths: Sequence[Path]) -> None:
        read = functools.cache(lambda output: record.read_record(record.beside(output)))

        def run_of(path: Path) -> dict[str, Any]:
            stems = (path.stem, path.stem.rpartition("_")[0])
            runs = (read(path.with_stem(stem)) for stem in stems if stem)
            return next(filter(None, runs), {"record": {}})

        self.paths, self._runs = list(paths), list(map(run_of, paths))
        pairs = list(zip(paths, self._runs, strict=True))
        left = [path.name in run["record"].get("left_over", ()) for path, run in pairs]
        self.pooled = [n for n, old in enumerate(left) if all(left) or not old]
        """The places of all but those that an earlier run left among a later one's."""
        if any(left) and not all(left):
            names = ", ".join(str(path) for path, old in zip(paths, left, strict=True) if old)
            say(f"Note: Left over from an earlier run, and so not pooled with the rest: {names}.")
        self._runs = [
            {"record": {}} if old else run for old, run in zip(left, self._runs, strict=True)
        ]

    @property
    def scatter(self) -> str | None:
        """That with which all were made, if it is known."""
        runs = (self._runs[place] for place in self.pooled)
        kinds = {_scatter(run) for run in runs}
        return kinds.pop() if len(kinds) == 1 else None

    @property
    def energies(self) -> list[list[float]]:
        places = self.pooled[:HISTORIES]
        found = (self._runs[n]["record"].get("energy", {}).get(self.paths[n].name) for n in places)
        return list(filter(None, found))


def _scatter(run: dict[str, Any]) -> str | None:
    return run.get("scatter", "matched") if run.get("command") == "reconstruct" else None
