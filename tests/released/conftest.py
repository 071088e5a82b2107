import pytest

from tests.released.jobs import lay_out_inputs


@pytest.fixture(autouse=True)
def inputs(in_own_folder):
    lay_out_inputs()
