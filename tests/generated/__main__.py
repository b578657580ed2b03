"""Print, as one JSON line for each input, what the ``sktorch`` on the path makes of it."""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from generated import KINDS

warnings.simplefilter("ignore")
count = int(sys.argv[1])
for kind in sys.argv[2:] or KINDS:
    for seed in range(count // (10 if kind in ("petab", "template") else 1)):
        with tempfile.TemporaryDirectory() as tempfile.tempdir:
            case = KINDS[kind](np.random.default_rng(seed), Path(tempfile.tempdir))
            try:
                found = case.read()
                outcome = "right" if case.is_right(found) else "wrong"
            except Exception as error:
                found, outcome = error, "refused"
        tempfile.tempdir = None
        row = {"kind": kind, "seed": seed, "outcome": outcome, "doubtful": bool(case.doubtful)}
        print(json.dumps(row | {"found": str(found)[:300], "shown": case.shown}), flush=True)
