"""Type aliases shared by the whole package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rng = np.random.Generator

#: Data that a checkpoint can hold: arrays, numbers, strings, and lists and dicts of them.
Plain = dict[str, Any]
