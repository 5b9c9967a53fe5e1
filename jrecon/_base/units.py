"""Units of length, as people and programs spell them."""

_MICRON = ("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre")
METRES = {"nm": 1e-9, **dict.fromkeys(_MICRON, 1e-6), "mm": 1e-3, "cm": 1e-2, "m": 1.0}
