"""What learned descriptors gain over S2, scored by descriptors that no run is given."""

import numpy as np
from common import KEY, begin, finish, gallery, reference, table, timed

import jrecon
from jrecon.descriptors import lineal_path, minkowski, two_point_cluster


def scores(indicator, periodic, lag):
    euler = 1e3 * minkowski(indicator, periodic, density=True)[-1]
    return lineal_path(indicator, lag, periodic), two_point_cluster(indicator, lag, periodic), euler


def main():
    config, stem = begin(__file__, __doc__)
    rows, pictures, lag = [], [], config["lag"]
    for name, spec in config["references"].items():
        image = reference(spec)
        phase, s2 = image.fractions.argmin(), jrecon.Gradient().default_descriptors(lag)
        wanted = scores(image.labels == phase, False, lag)
        gradient, sizes = jrecon.Gradient(max_steps=config["steps"]), config["features"]
        cases = {
            "S2": (s2, gradient),
            "S2, random features": ([*s2, jrecon.RandomFeatures(key=KEY, **sizes)], gradient),
            "S2, trained features": (
                [*s2, jrecon.train_features(image, key=KEY, **sizes)],
                gradient,
            ),
            "auto": (jrecon.Auto().default_descriptors(lag), jrecon.Auto()),
        }
        pictures.append({name: image.labels[tuple(map(slice, config["shape"]))]})
        for title in config["cases"]:
            target, method = jrecon.Target.measure(image, cases[title][0]), cases[title][1]
            seconds, result = timed(
                lambda t=target, m=method: jrecon.reconstruct(
                    t, config["shape"], method=m, count=config["count"], key=KEY
                )
            )
            each = [scores(sample == phase, True, lag) for sample in result.samples]
            found = [np.mean(column, 0) for column in zip(*each, strict=True)]
            errors = [f"{np.abs(found[i] - wanted[i]).max():.4f}" for i in (0, 1)]
            rows.append(
                [name, title, *errors, f"{found[2]:.2f} ({wanted[2]:.2f})", f"{seconds:.0f}"]
            )
            pictures[-1][title] = result.samples[0]
    header = ["Lineal path error", "Cluster error", "Euler number per 1000 pixels (reference)"]
    title = f"The mean of {config['count']} samples"
    text = table(title, ["Reference", "Matched", *header, "Seconds"], rows)
    finish(stem, text, {"samples": gallery(pictures)})


if __name__ == "__main__":
    main()
