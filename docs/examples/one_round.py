from pathlib import Path

import numpy as np
from scipy import stats

import sktorch

prior = sktorch.Prior([stats.norm()])
likelihood = sktorch.Likelihood(None, data=[1.0], noise_std=1.0)
sampler = sktorch.Sampler(prior, likelihood, checkpoint="run.db", seed=0)

points, outputs = Path("points.npy"), Path("outputs.npy")
if outputs.exists():
    # After a crash, the outputs may be for a round that has already been told.
    if not sampler.done and np.array_equal(np.load(points), sampler.ask()):
        sampler.tell(np.load(outputs))
    outputs.unlink()

if sampler.done:
    sampler.result().save("result.db")
else:
    np.save(points, sampler.ask())
