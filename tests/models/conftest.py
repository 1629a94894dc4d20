import pytest
import torch
from PIL import Image


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def photo(sample_photos):
    return Image.open(sample_photos[0]).convert("RGB")


@pytest.fixture
def ask(photo):
    """A replica's scores for the photo."""
    return lambda replica: replica([replica.card.preprocessing.pixels(photo)])[0]
