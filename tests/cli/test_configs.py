import hashlib
import tomllib
from pathlib import Path

import numpy as np
import pytest

import jrecon
from jrecon.cli import main

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
FLAGS = "--shape 24x30 --method gaussian"


def test_a_record_repeats_its_run_from_any_folder(run, monkeypatch):
    Path("out").mkdir()
    run(f"reconstruct in.png -o out/a.tif {FLAGS} --seed 7 --crop :90,: --voxel-size 2um --count 2")
    record = tomllib.loads(Path("out/a.tif.toml").read_text())
    digest = hashlib.sha256(Path("in.png").read_bytes()).hexdigest()
    assert (record["seed"], record["record"]["sha256"]) == (7, {"../in.png": digest})
    assert record["record"]["versions"]["jrecon"] == jrecon.__version__
    assert len(list(Path("out").iterdir())) == 3
    monkeypatch.chdir("out")
    assert "--force" in run("run a.tif.toml").stderr
    run("run a.tif.toml -o b.tif")
    assert Path("b_001.tif").read_bytes() == Path("a_001.tif").read_bytes()
    jrecon.write("../in.png", 1 - jrecon.read("../in.png").labels, force=True)
    assert "has changed" in run("run a.tif.toml -o c.tif").stderr


def test_a_config_takes_the_names_of_flags_or_of_python_arguments(run):
    Path("a.toml").write_text(
        'reference = "in.png"\noutput = "a.tif"\nshape = [24, 30]\nmethod = "gaussian"\n'
        "spacing = 2e-6\nexact-fraction = false\ncrop = [[0, 90], [0, 96]]\n",
        encoding="utf-8-sig",
    )
    run("run a.toml")
    run(f"reconstruct in.png -o b.tif {FLAGS} --voxel-size 2um --no-exact-fraction --crop :90,:")
    assert Path("a.tif").read_bytes() == Path("b.tif").read_bytes()


@pytest.mark.parametrize(
    "text, message",
    [
        ("sead = 1", "Did you mean 'seed'"),
        ('command = "grad"', "Did you mean 'grade'"),
        ("version = 2", "Upgrade"),
        ('output = "a.tif"', "needs its input"),
        ('reference = "in.png"\noutput = "a.tif"\nperiodic = 1', "true or false"),
        ('reference = "in.png"\noutput = "a.tif"\ncount = "many"', "--count"),
    ],
)
def test_a_bad_config_is_refused(run, text, message):
    Path("a.toml").write_text(text)
    result = run("run a.toml")
    assert result.exit_code == 2 and message in result.stderr


def test_a_users_own_toml_file_is_not_replaced_by_a_record(run):
    Path("a.tif.toml").write_text("seed = 1")
    assert "a.tif.toml exists" in run(f"reconstruct in.png -o a.tif {FLAGS}").stderr


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.name)
def test_the_shipped_configs_are_valid(config, run, monkeypatch):
    name, calls = tomllib.loads(config.read_text())["command"], []
    monkeypatch.setattr(main.commands[name], "callback", lambda **given: calls.append(given))
    Path(config.name).write_text(config.read_text())
    assert run(f"run {config.name}").exit_code == 0
    assert np.size(calls) == 1 and calls[0]["output"].suffix == ".tif"
