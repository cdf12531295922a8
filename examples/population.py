"""Fit a drug's absorption and saturable elimination to 200 subjects, each with their own doses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmork as jm

DAYS, DOSES = 10.0, 20
TRUTH = {"absorption": 6.0, "capacity": 4.0, "saturation": 1.5}


def kinetics(t, y, p):
    absorbed = p["absorption"] * y[0]
    return jnp.stack([-absorbed, absorbed - p["capacity"] * y[1] / (p["saturation"] + y[1])])


def make_subjects(count=200):
    """Each takes 12 to 20 doses at irregular times, padded with inf, and gives a sample after each."""
    random = np.random.default_rng(0)
    taken = random.integers(12, DOSES + 1, (count, 1))
    slots = np.arange(DOSES) + random.uniform(0, 0.4, (count, DOSES))
    given = np.arange(DOSES) < taken
    return {
        "times": np.where(given, DAYS * slots / taken, np.inf),
        "amounts": random.uniform(0.5, 1.5, (count, DOSES)),
        "samples": np.where(given, DAYS * (slots + random.uniform(0.1, 0.5, slots.shape)) / taken, DAYS),
    }


def course(p, subject, **options):
    """One subject's solution, which saves the level in the blood at the times of the samples."""
    doses = jm.Schedule(subject["times"], lambda t, y, p, i: y.at[0].add(subject["amounts"][i]))
    options |= {"events": doses, "ts": subject["samples"], "save": lambda t, y, p: y[1]}
    return jm.solve(kinetics, (0.0, DAYS), jnp.zeros(2), p, **options)


def main():
    subjects = jax.tree.map(jnp.asarray, make_subjects())
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 200))

    @jax.jit
    def predict(logs):
        return jax.vmap(course, (None, 0))(jax.tree.map(jnp.exp, logs), subjects).ys

    exact = predict(jax.tree.map(np.log, TRUTH))
    measured = exact + 0.02 * jax.random.normal(jax.random.key(0), exact.shape)

    @jax.jit
    def update(logs, state):
        loss, gradient = jax.value_and_grad(lambda logs: jnp.mean((predict(logs) - measured) ** 2))(logs)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(logs, change), state, loss

    logs = {name: jnp.float32(1) for name in TRUTH}
    state = optimizer.init(logs)
    for _ in range(200):
        logs, state, loss = update(logs, state)
    print(f"Residual {jnp.sqrt(loss):.3f}, with noise of 0.020")
    for name, value in TRUTH.items():
        print(f"{name:>10}: fitted {jnp.exp(logs[name]):.2f}, true {value}")


if __name__ == "__main__":
    main()
