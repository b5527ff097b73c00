"""What ordinary runs reach: the default algorithm, a table of categories, a few agents, and very many."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import dptorch as dp
from benchmarks.common import (
    FEATURES,
    L2,
    RECORDS,
    STEP,
    Row,
    best_times,
    logistic_data,
    logistic_job,
    ring,
    train,
    within,
)


def _seconds_a_round(*lines: str) -> list[float]:
    """Return the time of a round of ``dptorch run`` for each line of overrides, as the least of three turns."""
    found = []
    for line in lines * 3:
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
            summary = dp.run(*line.split(), f"out={out}").summary
        found.append(summary["seconds"] / summary["rounds"])
    return np.reshape(found, (3, -1)).min(0).tolist()


def the_default_run() -> Iterator[Row]:
    admm, extra = _seconds_a_round("rounds=2000", "rounds=2000 algorithm=extra")
    yield within("The default `dptorch run`, a round", "`extra`", admm, extra, 4)


def categories() -> Iterator[Row]:
    """A table with the shape of the adult census: 32,561 rows, 6 numbers and 8 columns of categories."""
    generator = np.random.default_rng(0)
    numbers = generator.normal(size=(32_561, 6)).round(3)
    codes = [
        np.char.add("c", generator.integers(count, size=32_561).astype(str)) for count in (8, 16, 7, 14, 6, 5, 2, 41)
    ]
    with tempfile.TemporaryDirectory() as folder:
        labels = (numbers[:, 0] + generator.logistic(size=32_561) > 1).astype(int)
        path = Path(folder, "census.csv")
        np.savetxt(path, np.column_stack([numbers, *codes, labels]), "%s", ",")
        line = f"problem=logistic data.path={path} agents=10 privacy.epsilon=1 rounds=100 log_every=100 reference=false"
        zeroth, first = _seconds_a_round(f"{line} algorithm=dp_dzoa", f"{line} algorithm=dgd")
    yield within("`dp_dzoa` on a census table, a round", "`dgd`", zeroth, first, 10)


def _jax_scan(data: Any, private: bool, rounds: int) -> Any:
    """Aug-DGM on a ring, compiled whole. Its noise is not from a cryptographic generator, and it keeps no ledger."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    agent_features = jnp.array(data[0].numpy()).reshape(-1, RECORDS, FEATURES)
    agent_targets = jnp.array(data[1].numpy()).reshape(-1, RECORDS)

    @jax.jit
    def run(features: Any, targets: Any) -> Any:
        norms = jnp.linalg.norm(features, axis=2)

        def gradient(x: Any, key: Any) -> Any:
            derivatives = jax.nn.sigmoid(jnp.einsum("nrd,nd->nr", features, x)) - targets
            noise = 0
            if private:  # clip each per-sample gradient to norm 1
                derivatives = derivatives / jnp.maximum(jnp.abs(derivatives) * norms, 1)
                noise = 2 * jax.random.normal(key, x.shape)
            return (jnp.einsum("nr,nrd->nd", derivatives, features) + noise) / RECORDS + L2 * x

        def mix(value: Any) -> Any:
            return (jnp.roll(value, 1, 0) + value + jnp.roll(value, -1, 0)) / 3

        def round_(state: Any, key: Any) -> Any:
            x, y, before = state
            x = mix(x - STEP * y)
            now = gradient(x, key)
            return (x, mix(y + now - before), now), None

        keys = jax.random.split(jax.random.key(0), rounds + 1)
        x = jnp.zeros((len(features), FEATURES))
        first = gradient(x, keys[0])
        return jax.lax.scan(round_, (x, first, first), keys[1:])[0][0]

    return lambda: np.asarray(run(agent_features, agent_targets))


def beside_jax() -> Iterator[Row]:
    for agents, private, rounds in ((5, False, 3000), (5, True, 3000), (100, False, 1000), (10_000, False, 50)):
        data = logistic_data(agents)
        job = logistic_job(ring(agents), data)
        scan = _jax_scan(data, private, rounds)
        if private:
            dp.make_private(*job, noise_multiplier=1.0, rounds=6 * rounds)
        found = train(*job, rounds).clone()
        compiled = scan()
        if not private:
            np.testing.assert_allclose(found, compiled, atol=1e-9)
        ours, theirs = best_times(lambda job=job, rounds=rounds: train(*job, rounds), scan, repeats=5)
        remark = ", private" if private else ""
        work = f"Aug-DGM, {agents:,} agents{remark}, a round"
        yield within(work, "a compiled JAX scan", ours / rounds, theirs / rounds, None)


def beside_one_read() -> Iterator[Row]:
    data = logistic_data(10_000)
    job = logistic_job(ring(10_000), data)
    ours, read = best_times(lambda: train(*job, 30), lambda: [torch.sum(data[0]) for _ in range(30)], repeats=7)
    yield within("Aug-DGM, 10,000 agents, a round", "one read of its data", ours / 30, read / 30, 2.5)
