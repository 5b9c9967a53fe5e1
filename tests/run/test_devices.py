import os
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from compiler import through_stages
from tasks import free_port, run_together

import jrecon
from jrecon._base.compiling import Kernel
from jrecon._base.labels import one_hot
from jrecon._design import search
from jrecon._run.placement import over_samples

SHARDED = """
import jax, jrecon, manual, numpy as np
from jrecon._run.driver import Driver

key, used = jax.random.key(0), set()
disks = jrecon.synthetic.overlapping_spheres((96, 96), radius=4, fraction=0.3, key=key)
target = jrecon.Target.measure(disks, [jrecon.TwoPoint(10)])

def watched(*arguments):
    made = call(*arguments)
    if isinstance(first := jax.tree.leaves(made)[0], jax.Array):
        used.add(len(first.sharding.device_set))
    return made

call, Driver._map = Driver._map, watched
own = manual.classes("extending.md")
kinds = [jrecon.TwoPoint(4, directions="map", phases=1), own["FullSquares"]()]
methods = jrecon.Gaussian(), jrecon.Gradient(max_steps=2), jrecon.Annealing(max_steps=5)
for method, target in [
    (jrecon.Pipeline(*methods), target),
    (jrecon.Patches(patch=12), target),
    (jrecon.Pipeline(own["PhaseRetrieval"](3), methods[2]), jrecon.Target.measure(disks, kinds)),
]:
    used.clear()
    spread = jrecon.reconstruct(target, (40, 48), method=method, count=5, key=key).samples
    assert used == {3}, used
    alone = jrecon.reconstruct(target, (40, 48), method=method, count=5, batch_size=1, key=key)
    assert (spread == alone.samples).all(), method.name
"""
GATHERED = """
import sys, jax, jrecon, numpy as np
from jrecon.cli import main

main(sys.argv[1:], standalone_mode=False)
options = {"method": jrecon.Annealing(), "count": 3, "key": jax.random.key(0)}
result = jrecon.reconstruct(jrecon.read("in.png"), (24, 30), **options)
np.savez(f"gathered{jax.process_index()}.npz", result.samples, result.energy)
"""


@pytest.mark.slow
def test_an_ensemble_is_the_same_on_several_devices():
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "3",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    done = subprocess.run([sys.executable, "-c", SHARDED], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
def test_two_slurm_tasks_share_an_ensemble(run, disks, key):
    port = free_port()
    step = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    step |= {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    line = "reconstruct in.png -o a.npy --method annealing --shape 24x30 --count 3"
    ranks = [os.environ | step | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank} for rank in "01"]
    said = run_together([sys.executable, "-c", GATHERED, *line.split()], ranks)
    assert "Wrote 2 of" in said[0] and "Wrote 1 of" in said[1]
    alone = jrecon.reconstruct(disks, (24, 30), method=jrecon.Annealing(), count=3, key=key)
    np.testing.assert_array_equal([np.load(f"a_00{i}.npy") // 255 for i in range(3)], alone.samples)
    assert Path("a.npy.toml").exists() and not Path("a.npy.checkpoint").exists()
    for rank in "01":
        with np.load(f"gathered{rank}.npz") as gathered:
            np.testing.assert_equal(list(gathered.values()), [alone.samples, alone.energy])


def lower(function, *arguments):
    """For CUDA and TPU. Returns the shapes of the results."""
    arrays, rest = eqx.partition(arguments, lambda x: eqx.is_array(x) or hasattr(x, "dtype"))
    leaves, structure = jax.tree.flatten(arrays)
    results = []

    def flat(*leaves):
        found = function(*eqx.combine(structure.unflatten(leaves), rest))
        results.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), found))
        return jax.tree.leaves(found)

    text = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "callback" not in text and "xf64>" not in text and "<f64>" not in text
    assert "xla_cpu" not in text
    # By default, accelerators multiply matrices in 10 bits or fewer.
    products = [line for line in text.splitlines() if re.search(r"dot_general|convolution", line)]
    assert all("HIGHEST" in line for line in products if "stablehlo." in line)
    return results[0]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jrecon.Pipeline(jrecon.Gaussian(), jrecon.Gradient()),
        jrecon.Hierarchical(jrecon.Annealing(moves="flip"), levels=2),
        jrecon.StablePhase(jrecon.Annealing(block_size=1), levels=2),
        jrecon.Grains(),
        jrecon.Patches(),
    ],
    ids=lambda method: method.name,
)
def test_every_stage_lowers_for_cuda_and_tpu(method, disks, key, request):
    kinds = [jrecon.TwoPoint(10), jrecon.Patterns((1, 2)), jrecon.LinealPath(4)]
    target = jrecon.Target.measure(disks, kinds)
    method.build(target, (40, 48))  # Grains are fitted here, with the CPU's kernel, and remembered.
    request.getfixturevalue("as_on_a_gpu")
    sampler = method.build(target, (40, 48))
    labels = through_stages(sampler, lambda *call: lower(over_samples, *call), key, 2)
    assert labels.shape == (2, 40, 48)


def loops(jaxpr):
    """Each `while`, whose length is not known, and each `scan` with its length."""
    for step in jaxpr.eqns:
        if step.primitive.name in ("while", "cond", "scan"):
            yield step.primitive.name, step.params.get("length")
        for inner in jax.extend.core.jaxprs_in_params(step.params):
            yield from loops(inner)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jrecon.Auto(),
        jrecon.Annealing(proposals="uniform"),
        jrecon.StablePhase(jrecon.Annealing(block_size=1), levels=2),
        jrecon.Gradient(),
    ],
    ids=lambda method: method.name,
)
def test_on_an_accelerator_chains_go_side_by_side_and_never_wait_for_the_host(
    method, disks, key, request
):
    method.build(disks, (64, 64))
    request.getfixturevalue("as_on_a_gpu")
    keys, chains, found = jax.random.split(key, 211), 211, []
    labels = None
    for stage in method.build(disks, (64, 64)).stages:
        if isinstance(stage, jrecon.AbstractChain):
            work = lambda key, labels, s=stage: s.step(s.init(key, labels))[0].labels  # noqa: E731
        else:
            work = stage.sample
        traced = Kernel(jax.vmap(work)).trace(keys, labels)
        found, labels = found + list(loops(traced.jaxpr.jaxpr)), traced.out_info
    assert {name for name, _ in found} == {"scan"} and chains not in {length for _, length in found}


def test_on_a_cpu_they_do_take_turns(disks, key):
    """So the test above can fail."""
    chain = jrecon.Annealing().build(disks, (24, 30))
    work = jax.vmap(lambda key: chain.step(chain.init(key)))
    found = set(loops(jax.make_jaxpr(work)(jax.random.split(key, 211)).jaxpr))
    assert {("scan", 211), ("while", None)} <= found


@pytest.mark.slow
def test_every_other_kernel_lowers_for_cuda_and_tpu(disks, key, monkeypatch, as_on_a_gpu):
    from jrecon._run import training
    from jrecon.methods.gaussian import spectrum

    stored = jrecon.load(Path(__file__).parents[1] / "stored" / "target-1.npz")
    for kind in (bool, "f4"):
        volume = np.asarray(one_hot(np.zeros((8, 8, 8), "u1"), 2), kind)
        for term in stored.terms:
            lower(lambda d, fields: d.tally(fields, None, True), term.descriptor, volume)
    for kernel in (spectrum.clipped, spectrum.iterated):
        lower(kernel, np.ones((5, 5), "f4"), np.float32(0.3), (16, 16))
    lower(spectrum._of_kernel, np.ones((5, 5), "f4"), (2048, 2048))
    layers = np.ones((4, 26), "f4"), np.ones((1, 5), "f4")
    lower(training._fit, layers, np.ones((2, 3, 25, 8), "f4"), np.arange(3))
    image, nothing = jrecon.read(disks), np.zeros(0, "f4")
    library = search.Library([image], 8, [np.ones((89, 89, 1))], [np.ones((89, 89), bool)], 0.5, 0)
    query = search.Query(
        disks[:8, :8], np.ones(1, "f4"), np.uint32([0]), nothing, nothing, np.uint32([1, 2])
    )
    assert lower(search.search, library, query).shape == ()
    shares = np.full((2, 8, 8), 0.5, "f4")
    for kind in (jrecon.Conductivity([1, 10]), jrecon.Stiffness([1, 10], 0.3)):
        lower(jax.grad(lambda x, d: d.tally(x, None, True).hits.sum()), shares, kind)
