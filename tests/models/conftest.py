import pytest
import torch
from PIL import Image


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def one_thread():
    """Torch's threads gain nothing on models this small, and spin for one another when the cores are busy."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def photo(sample_photos):
    return Image.open(sample_photos[0]).convert("RGB")


@pytest.fixture
def ask(photo):
    """A replica's scores for the photo."""
    return lambda replica: replica([replica.card.preprocessing.pixels(photo)])[0]
