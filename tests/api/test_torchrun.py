"""The same calls of dp.fit, in one process and on two ranks."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[1] / "scripts/fit_on_ranks.py"


@pytest.mark.filterwarnings("ignore")
def test_every_rank_gets_the_model_that_one_process_does(work, scripts_on_two_ranks):
    expected = runpy.run_path(str(SCRIPT))["fits"]()
    assert "(31,)" in (scripts_on_two_ranks / "refusal1").read_text()
    assert "(31,)" not in (scripts_on_two_ranks / "refusal0").read_text()
    for rank in range(2):
        found = pickle.loads((scripts_on_two_ranks / f"fits{rank}").read_bytes())
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-6, err_msg=name)
