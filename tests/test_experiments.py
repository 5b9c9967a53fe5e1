import subprocess
import sys
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


def run(script, *arguments):
    line = [sys.executable, EXPERIMENTS / script, *map(str, arguments), "--quick"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_benchmark_prints_its_tables():
    assert run("benchmark.py").count("###") == 6


@pytest.mark.parametrize(
    "line",
    ["cooling.py", "alloy.py", "showcase.py configs/chen.toml", "transport.py configs/ketton.toml"],
)
def test_an_experiment_ends_in_a_table_and_figures(line, tmp_path):
    script, *configs = line.split()
    printed = run(script, *(EXPERIMENTS / config for config in configs), "--output", tmp_path)
    (written,) = tmp_path.glob("*.md")
    assert "| --- |" in printed and written.read_text() in printed
    assert list(tmp_path.glob("*.png"))
