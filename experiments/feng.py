"""Feng et al.'s figure 1 and tables 1 to 3.

R is the normalised autocorrelation. A first sample includes measuring, fitting and compiling.
"""

import numpy as np
from common import KEY, begin, finish, gallery, reference, table, timed
from matplotlib.figure import Figure

import jrecon
from jrecon._base.errors import format_shape
from jrecon.descriptors import two_point
from jrecon.methods.gaussian.relation import binary_correlation, compatibility_bounds

METHODS = {
    "Annealing": jrecon.Annealing(),
    "Iterative": jrecon.Gaussian(spectrum="iterative"),
    "Direct": jrecon.Gaussian(),
}
FORMULAS = {
    "exponential": lambda r: np.exp(-r / 8),
    "damped": lambda r: np.exp(-r / 12) * np.sinc(r / 16),
}


def figure_1():
    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    axes, gaussian = figure.subplots(), np.linspace(-1, 1, 401)
    for fraction in (0.1, 0.2, 0.3, 0.4, 0.5):
        axes.plot(gaussian, binary_correlation(gaussian, fraction), label=f"fraction {fraction}")
    axes.set(xlabel="correlation of the Gaussian field", ylabel="correlation of its cut")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def correlation(indicator, lag, periodic):
    fraction = np.mean(indicator)
    return (np.asarray(two_point(indicator, lag, periodic)) - fraction**2) / (
        fraction - fraction**2
    )


def bounds(fraction, curves):
    """The fraction, the lowest measured correlation, and the compatibility bound."""
    return [f"{fraction:.4f}", f"{curves.min():.4f}", f"{compatibility_bounds(fraction)[0]:.4f}"]


def run(source, shape, method, count, wanted):
    """Seconds for the first sample and for each further one, the error of R, and a sample."""
    first, result = timed(lambda: jrecon.reconstruct(source, shape, method=method, key=KEY))
    samples = jrecon.stream(result.target, shape, method=method, count=count, key=KEY)
    each = timed(lambda: sum(1 for _ in samples))[0] / count
    found = correlation(result.samples[0] == 1, wanted.shape[-1] - 1, True)
    return first, each, np.abs(found - wanted).max(), result.samples[0]


def table_1(config):
    rows, pictures = [], []
    for name, spec in config["compared"].items():
        # The rarer phase is the one that is matched, so it is made phase 1.
        image = reference(spec)
        image = jrecon.read(image.labels == image.fractions.argmin())
        wanted = correlation(image.labels == 1, config["lag"], False)
        rows.append([name])
        pictures.append({name: image.labels})
        for title, method in METHODS.items():
            first, each, error, pictures[-1][title] = run(image, None, method, 1, wanted)
            rows[-1].append(f"{first:.1f}, {each:.3f} ({error:.3f})")
    title = "Table 1: seconds for the first sample and for the next (largest error of R)"
    return table(title, ["Reference", *METHODS], rows), pictures


def table_2(config):
    rows, pictures = [], []
    for name, spec in config["planar"].items():
        image = reference(spec)
        wanted = correlation(image.labels == 1, config["lag"], False)
        direct = run(image, None, METHODS["Direct"], config["count"], wanted)
        seconds, annealed = timed(
            lambda i=image: jrecon.reconstruct(i, method=METHODS["Annealing"], key=KEY)
        )
        times = [f"{direct[0]:.1f}", f"{direct[1]:.4f}", f"{seconds:.0f}"]
        rows.append([name, format_shape(image.shape), *times, *bounds(image.fractions[1], wanted)])
        pictures.append({name: image.labels, "Direct": direct[3], "Annealing": annealed.samples[0]})
    header = ["First (s)", f"Each of {config['count']} (s)", "Annealing (s)"]
    header = ["Reference", "Shape", *header, "Fraction", "Lowest R", "Bound"]
    return table("Table 2: 2D samples", header, rows), pictures


def table_3(config):
    rows, pictures, lag = [], {}, config["lag"]
    for name, spec in config["volumes"].items():
        if "formula" in spec:
            p, shape = spec["fraction"], FORMULAS[spec["formula"]]
            source = jrecon.Target.from_formula(
                lambda r, p=p, f=shape: p**2 + (p - p**2) * f(r), ndim=3
            )
            wanted = shape(np.arange(lag + 1))
        else:
            source = reference(spec)
            p, wanted = source.fractions[1], correlation(source.labels == 1, lag, False)
        first, each, error, sample = run(source, config["shape"], METHODS["Direct"], 1, wanted)
        rows.append([name, f"{first:.1f}", f"{each:.1f}", f"{error:.3f}", *bounds(p, wanted)])
        pictures[name] = sample[:256, :256, :256].copy()
    header = ["Target", "First (s)", "Next (s)", "Error of R", "Fraction", "Lowest R", "Bound"]
    return table(f"Table 3: samples of {format_shape(config['shape'])}", header, rows), [pictures]


def main():
    config, stem = begin(__file__, __doc__)
    texts, figures = [], {"figure-1": figure_1()}
    for make in (table_1, table_2, table_3):
        text, pictures = make(config)
        texts.append(text)
        figures[make.__name__.replace("_", "-")] = gallery(pictures)
    finish(stem, "\n".join(texts), figures)


if __name__ == "__main__":
    main()
