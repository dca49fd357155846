"""NUTS with the random effects integrated out, and sampled. `python -m experiments.benchmarks.nuts`.

One posterior, on workload W3, written three ways. Prints each one's posterior means, their distance from
ours in Monte-Carlo standard errors, and the least effective sample size of the six parameters for each
second of sampling. Warm-up and compilation are not timed. Exits 1 if the posteriors differ.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any

from experiments.benchmarks.common import FORMULAS, best_time, pin_to_one_core, workload

NAMES = ["Intercept", "x1", "x2", "sd a", "sd a:b", "sd residual"]


def posteriors() -> dict[str, Callable[[], None]]:
    """Return the three NumPyro models."""
    import numpyro
    from numpyro import distributions

    import nestedjax as nj

    data, _ = workload("W3", 1)
    model = nj.Model(FORMULAS["W3"], data)

    def priors() -> tuple[Any, Any]:
        coef = numpyro.sample("coef", distributions.Normal(0, 10).expand([3]))
        return model.x @ coef, numpyro.sample("sd", distributions.HalfNormal(2).expand([3]))

    def integrated() -> None:
        mean, sd = priors()
        numpyro.sample("y", model.distribution(mean, sd**2), obs=model.y)

    def sampled(centred: bool) -> None:
        mean, sd = priors()
        for place, name in enumerate("ab"):
            distribution = distributions.Normal(0, sd[place] if centred else 1).expand(
                [int(data[name].max()) + 1]
            )
            mean += (numpyro.sample(name, distribution) * (1 if centred else sd[place]))[data[name]]
        numpyro.sample("y", distributions.Normal(mean, sd[2]), obs=model.y)

    return {
        "integrated out": integrated,
        "centred": lambda: sampled(True),
        "non-centred": lambda: sampled(False),
    }


def sample(posterior: Callable[[], None], count: int) -> tuple[Any, float, int]:
    """Return draws of the six parameters, the seconds that they took, and the number of divergences."""
    import jax
    import jax.numpy as jnp
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(posterior)
    sampler = MCMC(kernel, num_warmup=1000, num_samples=1, progress_bar=False)
    sampler.run(jax.random.key(0))

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (jnp.concatenate([state.z["coef"], jnp.exp(state.z["sd"])]), state.diverging)

    chain = (
        jax.jit(lambda state: jax.lax.scan(step, state, length=count)[1]).lower(sampler.last_state).compile()
    )
    seconds, (draws, diverging) = best_time(lambda: jax.device_get(chain(sampler.last_state)), passes=2)
    return draws, seconds, int(diverging.sum())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000)
    count = parser.parse_args().draws
    pin_to_one_core()
    import jax
    import numpy as np
    from numpyro.diagnostics import effective_sample_size

    jax.config.update("jax_enable_x64", True)
    print(
        f"{'':16}"
        + "".join(f"{name:>12}" for name in [*NAMES, "largest z", "least ESS", "ESS/s", "divergent"])
    )
    moments, worst = [], 0.0
    for name, posterior in posteriors().items():
        draws, seconds, divergent = sample(posterior, count)
        both = np.hstack([draws, (draws - draws.mean(axis=0)) ** 2])  # Compare the spreads too.
        sizes = effective_sample_size(both[None])
        moments.append((both.mean(axis=0), both.var(axis=0) / sizes))
        z = np.max(np.abs(moments[-1][0] - moments[0][0]) / np.sqrt(moments[-1][1] + moments[0][1]))
        least, worst = sizes[: len(NAMES)].min(), max(worst, z)
        means = "".join(f"{mean:12.4f}" for mean in draws.mean(axis=0))
        print(f"{name:16}{means}{z:12.1f}{least:12.0f}{least / seconds:12.0f}{divergent:12}", flush=True)
    return 0 if worst < 4 else 1


if __name__ == "__main__":
    sys.exit(main())
