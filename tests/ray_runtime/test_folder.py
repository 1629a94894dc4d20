import socket
from datetime import datetime

import pytest

from gcc_ray.ray_runtime.folder import private_folder


@pytest.mark.parametrize("parent", ["/tmp", "/tmp/" + "x" * 18, "/tmp/" + "x" * 100])
def test_rays_longest_socket_fits_the_private_folder_which_is_then_removed(parent, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", parent)
    with private_folder() as folder, socket.socket(socket.AF_UNIX) as store:
        sockets = folder / "ray" / f"session_{datetime.now():%Y-%m-%d_%H-%M-%S_%f}_{2**22}" / "sockets"
        sockets.mkdir(parents=True)
        store.bind(str(sockets / "plasma_store"))
    assert not folder.exists()
