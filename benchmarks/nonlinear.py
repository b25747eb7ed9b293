"""Time CUE on Euler equations through `jg.GMM`, beside a SciPy loop and vmapped optax L-BFGS.

The baselines start from the one-step estimate, which they get free. jaxgmm starts from (1, 1).
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize
from timing import describe_machine, race

import jaxgmm as jg
from jaxgmm import batching

EULER = jg.designs.Euler(200)


def model(growth, returns, instruments):
    data = {"growth": growth, "returns": returns, "instruments": instruments}
    return jg.GMM(EULER.moments, data, [1.0, 1.0], batch_ndim=1)


def ours(growth, returns, instruments, _):
    return model(growth, returns, instruments).fit("cue").params


def scipy_bfgs(*data):
    def one(growth, returns, instruments, start):
        log_growth, n = np.log(growth), len(growth)

        def objective(theta):
            f = instruments * (theta[0] * np.exp(-theta[1] * log_growth) * returns - 1)[:, None]
            g = f.mean(axis=0)
            return n * g @ np.linalg.solve(f.T @ f / n - np.outer(g, g), g)

        return minimize(objective, start, method="BFGS").x

    return np.array([one(*member) for member in zip(*data, strict=True)])


def lbfgs_member(growth, returns, instruments, start):
    data, solver = {"growth": growth, "returns": returns, "instruments": instruments}, optax.lbfgs()

    def objective(theta):
        return jg.kernels.cu_objective(EULER.moments(theta, data))

    def advance(state):
        theta, inner = state
        value, grad = optax.value_and_grad_from_state(objective)(theta, state=inner)
        step, inner = solver.update(grad, inner, theta, value=value, grad=grad, value_fn=objective)
        return theta + step, inner

    def unfinished(state):
        count, grad = (optax.tree.get(state[1], name) for name in ("count", "grad"))
        return (count == 0) | (count < 100) & (jnp.abs(grad).max() > 1e-5)

    return jax.lax.while_loop(unfinished, advance, (start, solver.init(start)))[0]


def optax_lbfgs(*data):
    return batching.run(lbfgs_member, data, data[0].shape[:1])


def main():
    describe_machine("scipy", "optax")
    with jax.enable_x64():
        rows = jax.jit(jax.vmap(EULER.rows))(jax.random.split(jax.random.key(0), 10_000))
    data = [np.array(rows[name]) for name in ("growth", "returns", "instruments")]
    data.append(model(*data).fit("one-step").params)
    rivals = [(scipy_bfgs, 200, 100), (optax_lbfgs, 2048, 5)]
    race("CUE", ours, data, rivals, lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3))


if __name__ == "__main__":
    main()
