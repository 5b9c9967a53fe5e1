import numpy as np
import pytest
import tifffile
from brute import random_labels
from PIL import Image as Pillow

import jrecon
from jrecon import InputError, read, write

LABELS = random_labels((12, 3), 2, 0)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".TIFF", ".npy"])
@pytest.mark.parametrize(
    "values", [[False, True], np.uint8([0, 255]), np.uint16([1, 40_000]), [1, 2], [0.0, 1.0]]
)
def test_round_trip(tmp_path, suffix, values):
    pixels = np.asarray(values)[LABELS]
    write(tmp_path / f"a{suffix}", pixels)
    image = read(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(image.labels, LABELS)
    np.testing.assert_array_equal(image.values, values)
    assert [path.name for path in tmp_path.iterdir()] == [f"a{suffix}"]


@pytest.mark.parametrize("shape", [(3, 5, 7), (5, 7, 3), (4, 4, 4)])
@pytest.mark.parametrize("values", [np.uint8([0, 85, 170]), np.array([-1, 0.1, 2**40])])
def test_a_short_axis_is_not_colour(tmp_path, shape, values):
    pixels = values[random_labels(shape, 3, 0)]
    write(tmp_path / "a.tif", pixels)
    image = read(tmp_path / "a.tif")
    np.testing.assert_array_equal(image.values[image.labels], pixels)
    with (
        Pillow.open(tmp_path / "a.tif")
        if values.dtype == np.uint8
        else tifffile.TiffFile(tmp_path / "a.tif") as file
    ):
        assert (file.n_frames if values.dtype == np.uint8 else len(file.pages)) == shape[0]


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_colours_come_back(tmp_path, suffix):
    pixels = np.uint8([[0, 0, 255], [200, 30, 0]])[LABELS]
    Pillow.fromarray(pixels).save(tmp_path / "in.png")
    write(tmp_path / f"out{suffix}", read(tmp_path / "in.png"))
    np.testing.assert_array_equal(read(tmp_path / f"out{suffix}").labels, LABELS)
    with Pillow.open(tmp_path / f"out{suffix}") as file:
        np.testing.assert_array_equal(file, pixels)


@pytest.mark.parametrize("spacing", [(2e-6, 3e-6), (1e-3, 5.345e-6, 4e-8)])
def test_tiff_keeps_the_spacing(tmp_path, spacing):
    write(tmp_path / "a.tif", random_labels((5,) * len(spacing), 2, 0), spacing=spacing)
    assert read(tmp_path / "a.tif").spacing == pytest.approx(spacing, rel=1e-5)


def test_a_stack_written_page_by_page(tmp_path):
    volume = random_labels((4, 6, 7), 2, 0)
    for page in volume:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), volume)


@pytest.mark.parametrize(
    ("name", "shape", "values"),
    [
        ("sofc_2d.tif", (1024, 1024), [0, 1, 2]),
        ("nmc_taufactor.tiff", (256, 256, 256), [0, 85, 170]),
        ("separator_2d.tif", (1024, 1535), [0, 125]),
        ("asphalt_bilevel.tif", (780, 876), [0, 255]),
        ("berea_micromodel.tif", (2320, 2900), [0, 255]),
        ("li2018_composite.npy", (256, 256), [0, 1, 2]),
        ("formats/microcracks_1bit.png", (501, 501), [0, 1]),
        ("formats/openimpala_1bit.tif", (100, 100, 100), [0, 1]),
        ("formats/deepore_sample.png", (256, 256), [0, 255]),
    ],
)
def test_real_files(data, name, shape, values):
    image = read(data / name)
    assert (image.shape, image.values.tolist()) == (shape, values)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy"])
@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_truncated_file_is_refused(tmp_path, suffix, kept):
    path = tmp_path / f"a{suffix}"
    write(path, random_labels((64, 64) if suffix == ".png" else (8, 64, 64), 2, 0))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="cannot be read"):
        read(path)


def test_a_pickle_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(InputError, match="cannot be read"):
        read(tmp_path / "a.npy")


def test_an_existing_file_survives(tmp_path, monkeypatch):
    path = tmp_path / "a.npy"
    write(path, LABELS)
    with pytest.raises(InputError, match="force"):
        write(path, 1 - LABELS)

    def fail(file, _):
        file.write(b"half")
        raise OSError("disk full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(np, "save", fail)
        write(path, 1 - LABELS, force=True)
    np.testing.assert_array_equal(jrecon.read(path), LABELS)
    assert list(tmp_path.iterdir()) == [path]
