"""What a sample claims to need, beside what its compiled kernels need; and running out."""

import jax
import numpy as np
import pytest
from compiler import UNOPTIMISED, through_stages

import jrecon
from jrecon import Annealing, Auto, Gaussian, Target, TwoPoint
from jrecon._base.compiling import Kernel
from jrecon._run.driver import advance
from jrecon._run.placement import over_samples
from jrecon._run.request import Request

RUNS = [jrecon.LinealPath(16), jrecon.ChordLength(16)]
CASES = {
    "gaussian": (Gaussian(), 3, None, False),
    "grains": (jrecon.Grains(), 2, None, True),
    "blocked": (Annealing(block_size=256), 3, Auto().default_descriptors(8), True),
    "serial": (jrecon.Hierarchical(Annealing(moves="flip"), levels=1), 3, RUNS, False),
    "stable-phase": (jrecon.StablePhase(levels=2), 2, [TwoPoint(4)], True),
    "gradient": (jrecon.Gradient(), 3, None, True),
    "fallback": (Auto(), 2, [*RUNS, jrecon.Minkowski()], True),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Cut Gaussian fields cannot")
@pytest.mark.parametrize(("method", "phases", "kinds", "periodic"), CASES.values(), ids=CASES)
def test_a_claim_covers_the_compiled_kernels(
    disks, three_phases, key, method, phases, kinds, periodic
):
    reference = disks if phases == 2 else three_phases
    target = Target.measure(reference, kinds or method.default_descriptors(8))
    request = Request.check(target, (48, 48, 48), key, method, 1, periodic, None, None)
    sampler = request.build()
    needs = []

    def compiled(*arguments):
        traced = over_samples.trace(*arguments)
        found = traced.lower().compile(UNOPTIMISED).memory_analysis()
        needs.append(
            found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes
        )
        return traced.out_info

    through_stages(sampler, compiled, key, 1)
    assert max(needs) <= request.memory(sampler) <= 4 * max(needs)


@pytest.mark.slow
def test_a_batch_that_runs_out_of_memory_is_halved(disks, key, monkeypatch):
    options = {"method": Annealing(max_steps=8), "count": 3, "key": key}
    expected, call = jrecon.reconstruct(disks, (24, 30), **options), Kernel._call

    def with_room_for(most):
        def limited(kernel, options, *arguments):
            stepping = kernel is over_samples and arguments[0] is advance
            if stepping and len(arguments[-1].steps) > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return call(kernel, options, *arguments)

        monkeypatch.setattr(Kernel, "_call", limited)
        with pytest.warns(jrecon.JreconWarning, match="at once ran out of memory"):
            return jrecon.reconstruct(disks, (24, 30), batch_size=3, **options)

    np.testing.assert_array_equal(with_room_for(1).samples, expected.samples)
    with pytest.raises(jax.errors.JaxRuntimeError):
        with_room_for(0)
