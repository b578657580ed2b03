"""Generated inputs of each kind give what a second, plain route gives."""

import numpy as np
import pytest
from generated import KINDS

import sktorch

COUNTS = {"output": 400, "data file": 300, "template": 20, "likelihood": 300, "petab": 40}


@pytest.mark.filterwarnings("ignore::sktorch.SktorchWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_generated_inputs_are_read_right(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    refusals = []
    for seed in range(COUNTS[kind]):
        case = KINDS[kind](np.random.default_rng(seed), tmp_path)
        try:
            assert case.is_right(case.read()), f"{seed}: {case.shown}"
        except sktorch.SktorchError as error:
            refusals.append((case.doubtful and "line" in str(error), seed, str(error), case.shown))
    assert [refusal for refusal in refusals if not refusal[0]] == []
    assert len(refusals) < COUNTS[kind] / 20
