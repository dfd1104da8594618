import pytest
import torch

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded_and_silent(capfd):
    torch.manual_seed(0)
    yield
    assert capfd.readouterr() == ("", "")
