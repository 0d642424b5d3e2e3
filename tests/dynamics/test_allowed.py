import numpy as np
import pytest

from popfit.dynamics.allowed import Analysis, allows, refusal


@pytest.mark.parametrize("analysis", Analysis)
def test_forcing_rules_an_analysis_out_unless_its_strength_is_zero(make, analysis):
    model = make("x: x*(1 + e*sin(t) - x)", e=0.3)
    assert "time" in refusal(analysis, model, model.values()).lower()
    assert allows(analysis, model, np.zeros(1)) and not allows(analysis, model)
