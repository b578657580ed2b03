"""bilby's priors and likelihood, as functions on the unit cube that the sampler explores."""

from typing import Any

import numpy as np
from bilby.core.likelihood import _safe_likelihood_call
from bilby.core.prior import ConditionalPriorDict, Constraint, JointPrior

from sktorch._types import Array


class Cube:
    """All that a worker needs. Each key has a quantile, and then each mixture one for its mode."""

    def __init__(self, sampler: Any) -> None:
        self.priors, self.keys = sampler.priors, sampler.search_parameter_keys
        self.fixed, self.likelihood = dict(sampler.parameters), sampler.likelihood
        self.use_ratio, self.derived = sampler.use_ratio, True
        joint = (self.priors[k].dist for k in self.keys if isinstance(self.priors[k], JointPrior))
        self.joints = list({tuple(dist.names): dist for dist in joint}.values())
        self.mixtures = [dist for dist in self.joints if getattr(dist, "nmodes", 1) > 1]
        self.size = len(self.keys) + len(self.mixtures)

    def at(self, cube: Any) -> dict[str, Any]:
        cube = list(cube)
        if self.joints:
            found = self._with_joints(
                dict(zip(self.keys, cube, strict=False)), cube[len(self.keys) :]
            )
            values = np.hstack([found[key] for key in self.keys])
        else:
            values = np.hstack(self.priors.rescale(self.keys, cube))
        return self.fixed | dict(zip(self.keys, values.tolist(), strict=True))

    def _with_joints(self, quantiles: dict[str, float], modes: list[float]) -> dict[str, Any]:
        """bilby's own ``rescale`` gives a joint prior's values all at once, and without names."""
        found = dict(self.fixed)
        for dist in self.joints:
            options = {}
            if getattr(dist, "nmodes", 1) > 1:
                options["mode"] = int(np.searchsorted(dist.cumweights[:-1], modes.pop(0)))
            values = dist.rescale(np.array([quantiles[name] for name in dist.names]), **options)
            found |= zip(dist.names, np.ravel(values), strict=True)
        conditional = isinstance(self.priors, ConditionalPriorDict)
        for key in self.priors.sorted_keys if conditional else self.keys:
            if key in quantiles and key not in found:
                needed = getattr(self.priors[key], "required_variables", ()) if conditional else ()
                given = {name: found[name] for name in needed}
                found[key] = self.priors[key].rescale(quantiles[key], **given)
        return found

    def values(self, cubes: Array) -> Array:
        points = map(self.at, cubes)
        return np.reshape([[p[key] for key in self.keys] for p in points], (-1, len(self.keys)))

    @property
    def _bounds(self) -> dict[str, Any]:
        """Of joint priors, whose ``rescale`` ignores them."""
        pairs = ((name, ends) for dist in self.joints for name, ends in dist.bounds.items())
        return {name: ends for name, ends in pairs if np.isfinite(ends).any()}

    @property
    def constrained(self) -> bool:
        return bool(self._bounds) or any(isinstance(p, Constraint) for p in self.priors.values())

    def allowed(self, cube: dict[str, float]) -> bool:
        point = self.at(cube.values())
        inside = all(low <= point[name] <= high for name, (low, high) in self._bounds.items())
        return inside and bool(self.priors.evaluate_constraints(point))

    def __call__(self, cube: Array) -> Any:
        point = self.at(cube)
        values = {key: point[key] for key in self.keys}
        found = float(_safe_likelihood_call(self.likelihood, point, self.use_ratio))
        found = found if found > np.nan_to_num(-np.inf) else -np.inf  # bilby's word for zero
        return (found, values) if self.derived else found
