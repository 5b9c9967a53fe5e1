"""Three designs to a property. Each is checked on the crisp image by a fresh, finer solve."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import begin, finish, gallery, reference, table, timed

import jrecon
from jrecon import physics

KEY = jax.random.key(0)


def better_conductor(spec):
    """The reference's S2, and a conductivity that is higher by a factor along axis 0."""
    image, material = reference(spec["reference"]), jrecon.Conductivity(spec["moduli"])
    own = jrecon.effective_properties(image, conductivity=material.moduli).conductivity
    wanted = np.diag(own.diagonal() * np.where(np.arange(image.ndim), 1, spec["factor"]))
    statistics = jrecon.Target.measure(image, [jrecon.TwoPoint(spec["max_lag"])])
    tensor = jrecon.Target.from_values(
        [material], [wanted], fractions=image.fractions, ndim=image.ndim, weights=[spec["weight"]]
    )
    method = jrecon.Gradient(max_steps=spec["steps"])
    result = jrecon.reconstruct(statistics.merge(tensor), spec["shape"], method=method, key=KEY)
    (sample,) = result.samples
    found = jrecon.effective_properties(sample, conductivity=material.moduli, tolerance=1e-4)
    pairs = zip(wanted.diagonal(), found.conductivity.diagonal(), strict=True)
    rows = [[f"Conductivity, axis {axis}", *pair] for axis, pair in enumerate(pairs)]
    rows.append(["Largest error of S2", None, abs(statistics.residuals(sample)[0]).max()])
    return rows, {"reference": image.labels, "conducts better downwards": sample}


def stiffest(spec):
    """A cell of cubic symmetry with the highest bulk modulus, by gradients in a loop of our own.

    Stokes flow has no gradient here. Conduction through the cores of the pores stands in for it,
    scaled now and then to a real solve. The stiffest cell on the way that meets both values wins.
    """
    side, share, wanted = spec["side"], spec["fraction"], spec["permeability"]
    waves = np.ix_(*[2 * np.pi * np.fft.fftfreq(side)] * 3)

    def blurred(field, width):
        damping = np.exp(-sum(w**2 for w in waves) * width**2 / 2).astype("complex64")
        return jnp.fft.ifftn(jnp.fft.fftn(field) * damping).real

    @jax.jit
    def depth(design):
        """Above zero in the solid, which has its share of the voxels."""
        design = blurred(design, 0.8)
        for axis in range(3):
            design += jnp.flip(design, axis)
        # Added in sorted order, they round alike, so the symmetry is exact.
        design = (
            jnp.stack([*map(design.transpose, itertools.permutations(range(3)))]).sort(0).sum(0)
        )
        return (design - jnp.quantile(design, 1 - share)) / design.std()

    @jax.jit
    def flow(solid):
        cores = (1 - solid) ** 3 * blurred(1 - solid, 2) ** 4
        return physics.conductivity(cores + 1e-4, tolerance=0.03)[0, 0]

    def loss(design, sharpness, scale):
        solid = jax.nn.sigmoid(sharpness * depth(design))
        bulk = physics.stiffness(0.01 + solid**2, spec["poisson"], tolerance=0.03)[:3, :3].sum()
        miss = jnp.log(scale * flow(solid) / wanted)
        return 3 * miss**2 + 100 * (solid.mean() - share) ** 2 - jnp.log(bulk)

    def solved(cell):
        elastic = jrecon.effective_properties(cell, young=[0, 1], poisson=spec["poisson"])
        return elastic.bulk_modulus / elastic.bounds["bulk_modulus"].upper

    turns = np.ix_(*[2 * np.pi * (np.arange(side) + 0.5) / side] * 3)
    # Schwarz's P surface, as a sheet. From struts, the search ends at half the bound.
    design = -jnp.abs(jnp.asarray(sum(map(np.cos, turns)), jnp.float32))
    first = np.asarray(depth(design) > 0)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, spec["steps"], 0.03))
    slope, moments, cells, scale = jax.jit(jax.grad(loss)), optimizer.init(design), [], 1.0
    for step, sharpness in enumerate(np.geomspace(6, 16, spec["steps"])):
        if step % 4 == 0 or step > 0.7 * spec["steps"]:
            cell = np.asarray(field := depth(design)) > 0
            darcy = max(jrecon.properties(cell, pore=0).permeability, wanted / 3)
            cells.append((abs(darcy / wanted - 1), darcy, cell))
            scale = darcy / float(flow(jax.nn.sigmoid(sharpness * field)))
            # What the stiffness pulls it away by is made up for.
            scale *= np.exp(np.log([one[1] / wanted for one in cells[2:]]).sum().clip(-4, 4) / 8)
        with jax.numpy_dtype_promotion("standard"):  # Optax fails under the strict rules.
            updates, moments = optimizer.update(slope(design, sharpness, scale), moments)
        design = optax.apply_updates(design, updates)
    near = [one for one in cells if one[0] < 0.03][-4:] or [min(cells, key=lambda one: one[0])]
    cell = max((one[2] for one in near), key=solved)
    flows = jrecon.properties(cell, pore=0, axis="all", tolerance=1e-3)
    rows = [[f"Permeability, axis {one.axis}", wanted, one.permeability] for one in flows]
    rows.append(["Solid fraction", share, cell.mean()])
    rows.append(["Bulk modulus over Hashin and Shtrikman's bound", None, solved(cell)])
    rows.append(["The same at the start", None, solved(first)])
    rows.append(["Permeability at the start", None, cells[0][1]])
    return rows, {"start": np.tile(first, (2, 2, 2)), "stiffest": np.tile(cell, (2, 2, 2))}


def fitted_spectrum(spec):
    """A Gaussian bump in a metric that is fitted, with the fraction, to a wanted tensor."""
    wanted, moduli, ndim = np.array(spec["tensor"]), np.array(spec["moduli"]), len(spec["shape"])
    material = jrecon.Conductivity(moduli)

    def sample(parameters, key, shape, softness):
        stretch, odds = parameters
        metric = jax.scipy.linalg.expm(
            stretch + stretch.T - 2 * jnp.trace(stretch) / ndim * jnp.eye(ndim)
        )

        def spectrum(*waves):
            form = sum(metric[i, j] * waves[i] * waves[j] for i, j in np.ndindex(ndim, ndim))
            return jnp.exp(-form * spec["length"] ** 2 / 2)

        return jrecon.relaxed_gaussian(
            spectrum, jax.nn.sigmoid(odds), shape, key=key, softness=softness
        )

    def loss(parameters, key):
        """Its value is the crisp sample's, and its gradient the relaxed one's."""
        soft, crisp = (sample(parameters, key, spec["shape"], width) for width in (0.1, 0))
        tensor = material(soft + jax.lax.stop_gradient(crisp - soft))
        return jnp.sum((tensor / wanted.diagonal().mean() - wanted / wanted.diagonal().mean()) ** 2)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.06, spec["steps"]))

    def step(state, key):
        slope = jax.grad(loss)(state[0], key)
        with jax.numpy_dtype_promotion("standard"):
            updates, moments = optimizer.update(slope, state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    first = jnp.zeros((ndim, ndim)), jnp.zeros(())
    keys = jax.random.split(KEY, spec["steps"] + spec["count"])
    (fit, _), _ = jax.lax.scan(step, (first, optimizer.init(first)), keys[: spec["steps"]])
    draw = jax.jit(lambda key: sample(fit, key, spec["ensemble"], 0)[1].astype(np.uint8))
    samples = [np.asarray(draw(key)) for key in keys[spec["steps"] :]]
    tensors = np.array([physics.conductivity(moduli[one], tolerance=1e-4) for one in samples])
    entries = zip(*np.triu_indices(ndim), strict=True)
    rows = [
        [f"Mean conductivity, {i}{j}", wanted[i, j], tensors[:, i, j].mean()] for i, j in entries
    ]
    rows.append(["Deviation between samples, 00", None, tensors[:, 0, 0].std()])
    return rows, {"one of the ensemble": samples[0], "another": samples[1]}


def main():
    config, stem = begin(__file__, __doc__)
    text, pictures = "", []
    for design in (better_conductor, stiffest, fitted_spectrum):
        if design.__name__ not in config:
            continue
        seconds, (rows, shown) = timed(lambda design=design: design(config[design.__name__]))
        cells = [
            [
                name,
                f"{wanted:.4g}" if wanted else "",
                f"{found:.4g}",
                f"{found / wanted - 1:+.1%}" if wanted else "",
            ]
            for name, wanted, found in rows
        ]
        text += (
            table(f"{design.__name__}, {seconds:.0f} s", ["", "Wanted", "Found", "Error"], cells)
            + "\n"
        )
        pictures.append(shown)
    finish(stem, text, {"samples": gallery(pictures)})


if __name__ == "__main__":
    main()
