"""The Python client. It needs neither Ray nor torch."""

from gcc_ray.client.batches import BatchMapper
from gcc_ray.client.clients import AsyncClient, Client

__all__ = ["AsyncClient", "BatchMapper", "Client"]
