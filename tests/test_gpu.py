"""The code for a GPU, as far as a machine without one can run it."""

import subprocess
import sys

import pytest
import torch
from known import ROOT

from sktorch._parts.devices import torch_settings

needs_new_torch = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch is too old for a simulated card, or for its newer settings of precision",
)


@needs_new_torch
def test_whole_runs_on_a_simulated_card():
    words = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/on_card.py"]
    done = subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr


@needs_new_torch
@pytest.mark.parametrize("owner", [torch.backends.cuda.matmul, torch.backends], ids=["own", "all"])
def test_tf32_is_off_in_our_code_and_comes_back(owner):
    matmul, before = torch.backends.cuda.matmul, owner.fp32_precision
    matmul.fp32_precision = "none"  # so that it inherits, whatever another test has set
    owner.fp32_precision = "tf32"
    try:
        with torch_settings(grad=False):
            assert matmul.fp32_precision == "ieee"
        assert matmul.fp32_precision == "tf32"
    finally:
        owner.fp32_precision = before
    assert matmul.fp32_precision != "tf32"
