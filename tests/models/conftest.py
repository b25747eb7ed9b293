import numpy as np
import pytest


@pytest.fixture
def draw():
    def draw(batch=(), n=80, q=4, p=1, seed=0):
        rng = np.random.default_rng(seed)
        z, u = rng.normal(size=(*batch, n, q)), rng.normal(size=(*batch, n))
        x = z @ rng.uniform(0, 0.7, (q, p)) + rng.normal(size=(*batch, n, p)) + u[..., None] / 2
        return x.sum(-1) + u + 1, x, z

    return draw
