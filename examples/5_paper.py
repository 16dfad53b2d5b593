"""The paper's functional optimal transport, on simulated curves: a map between two sets that have no pairs.

`robofot studies` runs the paper's other simulations, and `make paper` its table of predictors.
"""

import numpy as np

import robofot

rng, time = np.random.default_rng(0), np.linspace(0, 1, 50)


def waves(count: int, frequency: float, offset: float) -> np.ndarray:
    """(count, samples, 1): sine waves with random amplitudes."""
    return (offset + rng.normal(1, 0.2, (count, 1)) * np.sin(2 * np.pi * frequency * time))[..., None]


source, target = waves(100, frequency=1, offset=0), waves(30, frequency=2, offset=3)
fot = robofot.FOT.paper(n_basis=15).fit(source, target)

# The map is an operator on functions, so it applies to curves that it has never seen.
unseen = waves(100, frequency=1, offset=0)
for name, curves in (("Before", unseen), ("After", fot.transform(unseen))):
    distance = np.sqrt(np.mean((curves.mean(axis=0) - target.mean(axis=0)) ** 2))
    print(f"{name}: the mean curve is {distance:.3f} from the target's.")
