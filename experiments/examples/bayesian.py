"""NUTS with the effects integrated out, then their draws. `python -m experiments.examples.bayesian`."""

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import nestedjax as nj


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    model = nj.Model("y ~ 1 + (1 | bull)", nj.example("bulls"))

    def conception() -> None:
        mean = numpyro.sample("mean", distributions.Normal(50, 30))
        sd = numpyro.sample("sd", distributions.HalfNormal(20).expand([2]))
        numpyro.sample("y", model.distribution(mean, sd**2), obs=model.y)

    sampler = MCMC(NUTS(conception), num_warmup=500, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(0))
    sampler.print_summary()

    draws = sampler.get_samples()
    keys = jax.random.split(jax.random.key(1), len(draws["mean"]))
    effects = jax.vmap(model.sample_effects)(keys, draws["sd"] ** 2, model.y - draws["mean"][:, None])["bull"]
    for place, bull in enumerate(model.levels["bull"]):
        best = np.mean(effects.argmax(axis=1) == place)
        own = effects[:, place]
        print(f"bull {bull}: {own.mean():6.1f} ± {own.std():.1f}, the best with probability {best:.2f}")


if __name__ == "__main__":
    main()
