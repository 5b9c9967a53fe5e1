import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from brute import random_labels

import jrecon

NAME = "<img_src=x_onerror=alert(1)>$a$&.npy"
PROBE = """<script>
const shown = () => [...document.querySelectorAll("#slices img")].map((img) => img.src);
addEventListener("load", () => {
  const before = shown(), turned = () => document.querySelector(".block").style.transform;
  const loaded = [...document.images].every((img) => img.complete && img.naturalWidth);
  slider.value = 5;
  slider.dispatchEvent(new Event("input"));
  const still = turned();
  document.querySelector(".scene").dispatchEvent(
    new PointerEvent("pointermove", { buttons: 1, movementX: 40 }));
  document.title = JSON.stringify({
    loaded,
    moved: shown().map((src, index) => src != before[index]),
    turned: turned() != still,
    faces: document.querySelectorAll(".block img").length,
    caption: document.querySelectorAll("figcaption")[1].textContent.length,
  });
});
</script>"""


def test_a_comparison_has_the_ensembles_mean_and_band(disks):
    samples = [disks, disks.T, np.roll(disks, 40, 0)]
    found = jrecon.compare(255 * disks, iter(samples), [jrecon.TwoPoint(6)])
    curves = np.array([jrecon.descriptors.two_point(sample, 6) for sample in samples])
    largest = np.abs(curves.mean(0) - curves[0]).max()
    assert found.errors["two-point"]["max_error"] == pytest.approx(largest, abs=1e-6)
    band = found.figure(images=False).axes[0].collections[0].get_paths()[0].vertices
    edges = band[band[:, 0] == 6, 1]
    assert [edges.min(), edges.max()] == pytest.approx(
        [curves[:, 0, 6].min(), curves[:, 0, 6].max()]
    )
    assert len(found.image_figure().axes) == 4


def test_convergence_comes_from_the_record(run):
    run("reconstruct in.png -o a.png --method annealing --shape 24x30 --count 2")
    flags = "--descriptors two-point --max-lag 6 --force -o report.html"
    run(f"compare in.png a_000.png a_001.png {flags}")
    assert "The energy at each step" in Path("report.html").read_text(encoding="utf-8")
    run(f"compare in.png in.png {flags}")
    assert "None was recorded" in Path("report.html").read_text(encoding="utf-8")


def test_the_report_works_in_a_browser(run, tmp_path):
    np.save(NAME, 255 * random_labels((12, 30, 30), 2, 0))
    run(f"compare in.png {NAME} --descriptors two-point --max-lag 6 -o report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<img_src" not in page and not re.search("https?:", page)
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("Chromium is not installed")
    Path("probe.html").write_text(page + PROBE, encoding="utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    line = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    done = subprocess.run(
        [*line, (tmp_path / "probe.html").as_uri()], capture_output=True, timeout=120
    )
    assert json.loads(re.search("<title>(.*?)</title>", done.stdout.decode())[1]) == {
        "loaded": True,
        "moved": [False, True],
        "turned": True,
        "faces": 6,
        "caption": len(f"{NAME}, z = 5"),
    }
