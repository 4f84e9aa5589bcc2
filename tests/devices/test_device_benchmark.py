"""`bench.device` tells right results from wrong ones."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from bench import device, jobs


@pytest.mark.parametrize("form", ["alone", "batched", "grad", "batched grad"])
@pytest.mark.parametrize(("factor", "status"), [(1, 0), (1.01, 1), (np.nan, 1)])
def test_a_wrong_result_fails(form, factor, status, x32, monkeypatch, capsys):
    job = jobs.Job("sine", jnp.sin, np.sin, lambda rng, lead: [rng.random((*lead, 5))], form=form)
    changed = dataclasses.replace(job, ours=lambda x: factor * jnp.sin(x))
    monkeypatch.setattr(device, "SECONDS_OF_TIMING", 0)
    assert device.run([job, changed]) == status
    assert capsys.readouterr().out.count("WRONG") == status
