import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ALL = Path(__file__).parents[1] / "experiments" / "all.py"
SCRIPTS = runpy.run_path(str(ALL))["SCRIPTS"]


def test_every_config_is_listed():
    assert {path.stem for path in ALL.with_name("configs").iterdir()} | {"benchmark"} == set(
        SCRIPTS
    )


@pytest.mark.parametrize("name", {script: name for name, script in SCRIPTS.items()}.values())
def test_each_script_ends_in_tables(name, tmp_path, monkeypatch):
    if name == "chen":
        # The annealing kernels also run once as users compile them.
        monkeypatch.delenv("XLA_FLAGS", raising=False)
    line = [sys.executable, ALL, name, "--quick", "--output", tmp_path]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    written = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert "| --- |" in written and written.splitlines()[-1] in done.stdout
    assert list(tmp_path.glob("*.png")) or name in ("benchmark", "scaling")
