import pytest


@pytest.fixture
def kernels():
    pass
