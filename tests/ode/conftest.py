from functools import partial

import pytest

import torch_iip as iip


@pytest.fixture(params=[None, "radau9"], ids=["default", "implicit"])
def odeint(request):
    """For a problem so easy that the default would leave the implicit solver untested."""
    return partial(iip.odeint, method=request.param)
