"""Generated inputs, each with its answer by a second, plain route.

They use only what every release has, so that ``.ci/check-released`` can feed them to old commits.
"""

from generated import containers, models, tables

#: By kind, a function of a generator of random numbers and a folder, which gives a ``Case``.
KINDS = {
    "output": tables.output,
    "data file": tables.data_file,
    "template": tables.template,
    "likelihood": containers.likelihood,
    "petab": models.petab,
}
