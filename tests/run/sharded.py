"""Run by `test_sharding.py` on several devices or processes. Here slabs may be small."""

import re
import sys

import jax
import numpy as np

import jrecon
from jrecon._base import sharding
from jrecon._run import driver, tasks
from jrecon._run.driver import Driver
from jrecon._run.placement import over_samples
from jrecon.cli import cluster, main
from jrecon.methods.annealing import slabs


def on_four_devices():
    key, used = jax.random.key(0), []
    image = jrecon.read("in.png")
    target = jrecon.Target.measure(image, [jrecon.TwoPoint(4), jrecon.Patterns(1, size=2)])

    def watched(*arguments):
        made = call(*arguments)
        labels = jax.tree.leaves(made)[0]
        used.append(isinstance(labels, jax.Array) and labels.addressable_shards[0].data.shape[1])
        return made

    call, Driver._map = Driver._map, watched
    for method, shape, periodic in [
        (jrecon.Auto(effort=0.1), (72, 40), True),
        (jrecon.Pipeline(jrecon.Gaussian(), jrecon.Annealing(max_steps=2)), (48, 9, 10), False),
    ]:
        options = {"method": method, "key": key, "periodic": periodic}
        shared = jrecon.reconstruct(target, shape, **options)
        assert used[-1] == shape[0] // 4, used
        alone = jrecon.reconstruct(target, shape, slabs=False, **options)
        np.testing.assert_array_equal(shared.samples, alone.samples)
        np.testing.assert_allclose(shared.energy, alone.energy, rtol=1e-5)

    for method, shape in [(jrecon.Gradient(), (64, 64)), (jrecon.Annealing(), (20, 64))]:
        try:
            jrecon.reconstruct(target, shape, method=method, key=key, slabs=True)
        except jrecon.InputError as error:
            assert "cannot share" in str(error)
        else:
            raise AssertionError(f"{method.name} was not refused")

    # No device may come to hold the whole field.
    shape, mesh = (256, 64, 64), jax.sharding.Mesh(jax.devices(), ("slabs",))
    needs, indices = [], np.zeros(1, "u4")
    for each in (None, mesh):
        with jax.set_mesh(each):
            (stage,) = jrecon.Gaussian().build(target, shape).stages
            shared = 0, key, indices[0]
            lowered = over_samples.trace(driver.draw, stage, shared, None, indices, None).lower()
            compiled = lowered.compile({"xla_backend_optimization_level": 0})
        found = compiled.memory_analysis()
        needs.append(found.temp_size_in_bytes + found.argument_size_in_bytes)
    arrays = re.findall(r"= \w+\[([\d,]+)\]", compiled.as_text())
    assert max(np.array(sides.split(","), int).prod() for sides in arrays) == np.prod(shape) // 4
    assert needs[1] < 0.6 * needs[0], needs


def as_one_of_two_processes():
    """The command is cut off after a step and resumed, and then Python makes the same call."""
    line = "reconstruct in.png -o a.npy --shape 64x40 --method gaussian,annealing --max-steps 3"
    line += " --max-lag 4 --slabs --resume"
    advance, calls = Driver.advance, []

    def cut_off(*arguments):
        calls.append(arguments[2].stage)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return advance(*arguments)

    # The processes are to live on, as a job that is started again.
    Driver.advance, cluster.Team.fail = cut_off, lambda *_: None
    try:
        main(line.split(), standalone_mode=False)
    except BaseException:
        tasks.exchange(b"stored")
    main(line.split(), standalone_mode=False)
    assert calls == [0, 1, 1, 1, 1, 1], calls
    image = jrecon.read("in.png")
    target = jrecon.Target.measure(image, jrecon.Annealing().default_descriptors(4))
    method = jrecon.Pipeline(jrecon.Gaussian(), jrecon.Annealing(max_steps=3))
    for name, wanted in [("shared", True), ("alone", False)]:
        result = jrecon.reconstruct(
            target, (64, 40), method=method, key=jax.random.key(0), slabs=wanted
        )
        np.save(f"{name}{jax.process_index()}.npy", result.samples[0])


if __name__ == "__main__":
    sharding.FEWEST_VOXELS, slabs._FEWEST_VOXELS = 1000, 300
    globals()[sys.argv[1]]()
