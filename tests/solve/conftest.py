import pytest

from popfit.model.model import Model


@pytest.fixture
def model_of():
    def build(equations, **parameters):
        rates = "\n".join(f'{state} = "{rate}"' for state, rate in equations.items())
        values = "\n".join(f"{name} = {value}" for name, value in parameters.items())
        return Model.from_text(f"[equations]\n{rates}\n[parameters]\n{values}")

    return build
