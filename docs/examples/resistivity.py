import discretize
import numpy as np
from simpeg import maps
from simpeg.electromagnetics.static import resistivity as dc
from simpeg.electromagnetics.static.utils import generate_dcip_sources_line

import sktorch

# Cells of 2.5 m down to 40 m, within padding that grows outward: 1,496 in all.
across, down = [(2.5, 6, -1.6), (2.5, 56), (2.5, 6, 1.6)], [(2.5, 6, -1.6), (2.5, 16)]
mesh = discretize.TensorMesh([across, down], origin="CN")
line = generate_dcip_sources_line(
    "dipole-dipole", "apparent_resistivity", "2D", np.array([-60.0, 60.0]), 0.0, 8, 5.0
)
survey = dc.Survey(line)
survey.set_geometric_factor()
simulation = dc.Simulation2DNodal(mesh, survey=survey, rhoMap=maps.ExpMap(mesh), nky=7)


def forward(log_rho):
    return np.log(simulation.dpred(log_rho))


field = sktorch.GaussianField(mesh.cell_centers, mean=np.log(100), std=0.5, length=[40, 10])
prior = sktorch.Prior({"log_rho": field})

# Made-up ground, and its apparent resistivities with 3% noise.
truth = prior.sample(1, seed=1)[0]
data = forward(truth) + 0.03 * np.random.default_rng(1).standard_normal(survey.nD)

likelihood = sktorch.Likelihood(forward, data, noise_std=0.03)
result = sktorch.Sampler(prior, likelihood, emulator=True, seed=0).run(max_calls=500)
print(result.summary())
result.plot_field("log_rho").savefig("resistivity.png")

low, high = np.quantile(result.samples, [0.05, 0.95], axis=0)
misfit = np.mean([((forward(x) - data) / 0.03) ** 2 for x in result.samples[:20]])
print(f"90% intervals hold {np.mean((low < truth) & (truth < high)):.0%} of the true cells.")
print(f"At 20 samples the model's χ² is {misfit:.2f} for each of {survey.nD} data.")
