"""Units of length and of permeability, as people and programs spell them."""

_MICRON = ("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre")
METRES = {"nm": 1e-9, **dict.fromkeys(_MICRON, 1e-6), "mm": 1e-3, "cm": 1e-2, "m": 1.0}
MILLIDARCY = 9.869233e-16
SQUARE_METRES = {
    **{f"{prefix}D": scale * MILLIDARCY for prefix, scale in {"": 1e3, "m": 1, "n": 1e-6}.items()},
    **dict.fromkeys(("uD", "\u00b5D", "\u03bcD"), 1e-3 * MILLIDARCY),
    **{
        name + power: size**2
        for name, size in METRES.items()
        for power in ("2", "^2", "\u00b2")
        if len(name) < 3
    },
}
