import sys
from concurrent.futures import ThreadPoolExecutor

import umbridge
from scipy import stats

import sktorch

model = umbridge.HTTPModel(sys.argv[1], "forward")
prior = sktorch.Prior({"intercept": stats.norm(), "slope": stats.norm()})
likelihood = sktorch.Likelihood(lambda x: model([x.tolist()])[0], [0.5, 1.0, 1.4], noise_std=0.5)

with ThreadPoolExecutor(4) as pool:  # the server does the work, so threads are enough
    sampler = sktorch.Sampler(prior, likelihood, n_particles=64, pool=pool, seed=0)
    sampler.run(n_effective=200).save("result.db")
