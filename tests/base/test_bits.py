import jax.numpy as jnp
import numpy as np
import pytest

from jrecon._base.bits import pack, unpack


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_bits_are_packed_as_numpy_packs_them(axis):
    marks = np.random.default_rng(0).random((8, 8, 8)) < 0.5
    expected = np.packbits(marks, axis, bitorder="little").squeeze(axis)
    np.testing.assert_array_equal(pack(jnp.asarray(marks), axis, word=jnp.uint8), expected)


@pytest.mark.parametrize(("bits", "word"), [(1, "u4"), (2, "u1"), (4, "u1"), (8, "u1")])
def test_unpacking_undoes_packing(bits, word):
    each = 8 * np.dtype(word).itemsize // bits
    values = np.random.default_rng(0).integers(2**bits, size=(5, each), dtype=np.uint8)
    np.testing.assert_array_equal(unpack(pack(jnp.asarray(values), 1, bits, word), bits), values)
