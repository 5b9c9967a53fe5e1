"""Phases are neither merged nor swapped, and what is no material does not count in silence."""

import struct
import subprocess
import sys
import zlib

import labs
import numpy as np
import pytest
import tifffile
from labs import PLANE, noted
from PIL import Image as Pillow
from scipy import ndimage

import jrecon
from jrecon import InputError, read, write

same = np.testing.assert_array_equal
SCAN = np.random.default_rng(0).normal(80 + 90.0 * PLANE, 30).clip(0, 255).astype("u1")


def with_minerals(values, side=4):
    pixels = 255 * PLANE
    for place, value in enumerate(values):
        for row in (10, 40, 70):
            pixels[row : row + side, 10 + 20 * place :][:, :side] = value
    return pixels


def coated(values):
    depth = ndimage.distance_transform_cdt(1 - labs.blobs((96, 128), 0.1, size=4))
    return np.uint8([255, *values, 0])[depth.clip(0, len(values) + 1)]


@pytest.mark.parametrize(
    "pixels",
    [
        with_minerals([60, 120, 180]),
        with_minerals([10, 245, 128], 2),
        coated([192, 128, 64]),
        np.where(PLANE, 255, 1 + 2 * PLANE[::-1] + PLANE[:, ::-1]).astype("u1"),
    ],
    ids=["rare", "tiny", "layers", "close"],
)
def test_labels_are_never_taken_for_noise(tmp_path, pixels):
    Pillow.fromarray(pixels).save(tmp_path / "a.png")
    image, _ = noted(tmp_path / "a.png")
    same(image.values[image.labels], pixels)


@pytest.mark.parametrize(
    "pixels",
    [
        with_minerals([128], 6),
        coated([128]),
        np.dstack([with_minerals([n], 8) for n in (0, 0, 230)]),
    ],
    ids=["rare", "coating", "hue"],
)
def test_a_jpeg_with_a_third_phase_is_not_read_as_two(tmp_path, pixels):
    Pillow.fromarray(pixels).save(tmp_path / "a.jpg", quality=90)
    with pytest.raises(InputError, match="--threshold"):
        noted(tmp_path / "a.jpg")


@pytest.mark.parametrize(("kind", "samples"), [(2, 3), (4, 2), (6, 4)])
def test_png_keeps_all_16_bits(tmp_path, kind, samples):
    pixels = np.dstack([PLANE + np.uint16(512)] * samples).astype(">u2")
    pixels[..., 3 if kind != 4 else 1 :] = 65535
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 128, 96, 16, kind, 0, 0, 0),
        b"IDAT": zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels)),
        b"IEND": b"",
    }
    parts = (len(d).to_bytes(4) + n + d + zlib.crc32(n + d).to_bytes(4) for n, d in chunks.items())
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    image = read(tmp_path / "a.png")
    assert image.values.tolist() == [512, 513] and (image.labels == PLANE).all()


WITHOUT_CODECS = """
import pathlib, sys
sys.modules["imagecodecs"] = None
import jrecon, numpy as np

for path in pathlib.Path(sys.argv[1]).glob("*.tif"):
    image = jrecon.read(path)
    np.save(path.with_suffix(".npy"), image.values[image.labels])
"""


def test_tiff_gives_its_stored_values_whatever_is_installed(tmp_path):
    colours = np.uint8([[0, 0, 255], [200, 30, 0]])[PLANE]
    stored = {"byte": 200 * labs.VOLUME, "word": np.uint16(300) * PLANE, "bit": PLANE > 0}
    for name, pixels in stored.items():
        packing = {"compression": "lzw" if name != "bit" else "packbits"}
        tifffile.imwrite(tmp_path / f"{name}.tif", pixels, photometric="miniswhite", **packing)
    tifffile.imwrite(tmp_path / "rgb.tif", colours, compression="lzw")
    tifffile.imwrite(tmp_path / "nibble.tif", 5 * PLANE, photometric="miniswhite", bitspersample=4)
    Pillow.fromarray(PLANE > 0).save(tmp_path / "fax.tif", compression="group4", tiffinfo={262: 0})
    stored |= {"rgb": colours, "nibble": 5 * PLANE, "fax": PLANE == 0}
    subprocess.run([sys.executable, "-c", WITHOUT_CODECS, tmp_path], check=True)
    for name, pixels in stored.items():
        image = read(tmp_path / f"{name}.tif")
        same(image.values[image.labels], pixels)
        same(np.load(tmp_path / f"{name}.npy"), pixels)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
@pytest.mark.parametrize("kind", ["white", "bit", "palette"])
def test_what_is_written_displays_as_what_was_read(tmp_path, kind, suffix):
    if kind == "palette":
        picture = Pillow.fromarray(PLANE)
        picture.putpalette([255, 0, 0, 10, 200, 90])
        picture.save(tmp_path / "a.tif")
    else:
        pixels = PLANE > 0 if kind == "bit" else 255 * PLANE
        tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="miniswhite")
    image = read(tmp_path / "a.tif")
    jrecon.save(tmp_path / "a.npz", jrecon.Target.measure(image, [jrecon.TwoPoint(2)]))
    (image,) = jrecon.load(tmp_path / "a.npz").source.images
    write(tmp_path / f"b{suffix}", image)
    with Pillow.open(tmp_path / "a.tif") as first, Pillow.open(tmp_path / f"b{suffix}") as second:
        same(second.convert("RGB"), first.convert("RGB"))
    same(read(tmp_path / f"b{suffix}"), PLANE)


def test_entries_of_a_palette_with_one_colour_stay_apart(tmp_path):
    picture = Pillow.fromarray(labels := PLANE + PLANE[::-1])
    picture.putpalette([0, 0, 0, 9, 9, 200, 9, 9, 200])
    picture.save(tmp_path / "a.png")
    image, notes = noted(tmp_path / "a.png")
    assert (image.labels == labels).all() and "index" in notes


CORE = np.hypot(*(np.indices(PLANE.shape) - np.array([48, 64])[:, None, None])) < 46


def test_what_a_file_marks_as_nothing_is_masked(tmp_path):
    Pillow.fromarray(np.dstack([255 * PLANE * CORE, np.uint8(255) * CORE])).save(tmp_path / "a.png")
    np.save(tmp_path / "nan.npy", np.where(CORE, PLANE, np.nan))
    np.savetxt(tmp_path / "a.txt", np.where(CORE, PLANE, np.int16(-999)), "%d")
    tifffile.imwrite(tmp_path / "a.tif", np.where(CORE, PLANE, 7), extratags=[(42113, "s", 0, "7")])
    for path in tmp_path.iterdir():
        image, notes = noted(path)
        assert (image.mask == CORE).all() and image.fractions[1] == PLANE[CORE].mean()
        assert "--keep-all" in notes
    assert read(tmp_path / "a.txt", keep_all=True).values.tolist() == [-999, 0, 1]
    same(read(np.where(CORE, PLANE, 255), nodata=255).mask, CORE)


def test_a_transparent_background_under_one_colour_is_a_phase(tmp_path):
    Pillow.fromarray(np.uint8([[0, 0, 0, 0], [255, 0, 0, 255]])[PLANE]).save(tmp_path / "a.png")
    assert read(tmp_path / "a.png").fractions[1] == PLANE.mean()


def barred(pixels, ink=255, ground=0):
    bar = np.full((20, pixels.shape[1]), ground, pixels.dtype)
    bar[7:13, 5:60] = np.where(np.random.default_rng(0).random((6, 55)) < 0.4, ink, ground)
    return np.vstack([pixels, bar])


def scale_bar(colour):
    pixels = np.dstack([255 * PLANE] * 3)
    pixels[84:96, 60:] = 0
    pixels[88:92, 70:120] = colour
    return pixels


@pytest.mark.parametrize(
    "pixels",
    [
        barred(255 * PLANE),
        barred(255 * labs.blobs((96, 128), size=9), ground=90),
        np.pad(255 * PLANE, [(9, 14), (20, 6)], constant_values=255),
        255 * PLANE * CORE,
        scale_bar([255, 0, 0]),
        scale_bar([255, 255, 255]),
    ],
    ids=["bar", "grey bar", "margin", "core", "red", "white"],
)
def test_what_looks_foreign_is_noted_with_a_crop_that_ends_the_note(run, pixels):
    Pillow.fromarray(pixels).save("a.png")
    _, notes = noted("a.png")
    crop = notes.partition("--crop ")[2].split()[0]
    window = [slice(*map(int, part.split(":"))) for part in crop.split(",")]
    image = read("a.png", crop=window)
    assert image.values.tolist() == [0, 255] and image.labels.size > 0.25 * PLANE.size


def test_material_alone_gets_no_such_note(tmp_path):
    for seed in range(40):
        np.save(tmp_path / "a.npy", labs.blobs((64, 80), 0.1 + seed % 4 / 8, seed, 1 + seed % 5))
        assert noted(tmp_path / "a.npy")[1] == ""


@pytest.mark.parametrize(
    "tag",
    [
        (
            34682,
            "[Scan]\r\nPixelWidth=2.5e-008\r\nPixelHeight=2.5e-008\r\n[Image]\r\nResolutionY=96",
        ),
        (34680, "[EScan]\r\nPixelWidth=2.5e-008\r\n[PrivateFei]\r\nDatabarHeight=20\r\n"),
        (34118, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 25.00 nm\r\n"),
        (34118, "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 0.003125 \u00b5m\r\n"),
        (34118, "0\r\n0\r\n0\r\n3.125000e-009\r\n"),
    ],
    ids=range(5),
)
def test_a_microscopes_bar_is_left_out_and_its_pixel_size_used(tmp_path, tag):
    text = tag[1].encode("latin-1")
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, barred(SCAN), extratags=[(tag[0], "s", 0, text)], resolution=(72, 72))
    image, notes = noted(path, threshold=125)
    same(image, SCAN > 125)
    assert image.spacing == pytest.approx((25e-9,) * 2, rel=1e-6, abs=0) and "20 rows" in notes
    assert noted(path, threshold=125, keep_all=True)[0].shape == (116, 128)


@pytest.mark.parametrize("denoise", ["median", "gaussian", "gaussian:0.8"])
def test_denoising_gives_the_surface_back(tmp_path, denoise):
    def surface(labels):
        return np.mean(np.diff(np.asarray(labels)) != 0)

    np.save(tmp_path / "a.npy", np.where(CORE, SCAN, np.nan))
    raw, notes = noted(tmp_path / "a.npy", threshold=125)
    clean, _ = noted(tmp_path / "a.npy", threshold=125, denoise=denoise)
    assert "--denoise" in notes and surface(raw) > 1.5 * surface(PLANE * CORE)
    assert surface(clean) == pytest.approx(surface(PLANE * CORE), rel=0.15)
    for wrong in ({"denoise": denoise}, {"denoise": "median:0.5", "threshold": 1}):
        with pytest.raises(InputError, match="--denoise"):
            read(SCAN, **wrong)
