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
def test_each_script_ends_in_tables(name, tmp_path):
    line = [sys.executable, ALL, name, "--quick", "--output", tmp_path]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    written = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert "| --- |" in written and written.splitlines()[-1] in done.stdout
    assert list(tmp_path.glob("*.png")) or name in ("benchmark", "scaling", "volumes")


def test_a_release_is_timed_beside_this_code(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ALL.parent)
    main = runpy.run_path(str(ALL.with_name("release.py")))["main"]
    main.__globals__["WORK"] = {"small": [main.__globals__["MAKE"] + " 24x30 --method gaussian"]}
    monkeypatch.setattr(sys, "argv", ["release.py", sys.executable, "--output", str(tmp_path)])
    main()
    *_, then, now, ratio, _, _, _ = (
        (tmp_path / "release.md").read_text().splitlines()[-1].split("|")
    )
    assert float(ratio) == pytest.approx(float(then) / float(now), rel=0.1)
