"""A LitServe server with transformers' own pipeline. Each of its workers notes its process id in a folder."""

import argparse
import os
from base64 import b64decode
from io import BytesIO
from pathlib import Path
from threading import Thread
from typing import Any

import httpx
from litserve import LitAPI, LitServer
from PIL import Image

from benchmarks.servers import wait_for


class Api(LitAPI):  # type: ignore[misc]
    def __init__(self, model: str, folder: Path) -> None:
        super().__init__(api_path="/v1/detect")
        self._name, self._folder = model, folder

    def setup(self, device: str) -> None:
        import torch
        from transformers import pipeline

        torch.set_num_threads(1)
        self._pipeline = pipeline("object-detection", self._name, device="cpu")
        self._pipeline(Image.new("RGB", (640, 480)))
        (self._folder / str(os.getpid())).touch()

    def predict(self, request: dict[str, Any]) -> dict[str, Any]:
        [image] = request["images"]
        return {
            "predictions": [{"exact": True, "objects": self._pipeline(Image.open(BytesIO(b64decode(image))))}]
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in {"model": str, "workers": int, "folder": Path, "--port": int}.items():
        parser.add_argument(name, type=kind)
    args = parser.parse_args()

    def announce() -> None:
        wait_for(lambda: len(list(args.folder.iterdir())) == args.workers)
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{args.port}/health").is_success)
        print(f"ready at http://127.0.0.1:{args.port}", flush=True)

    Thread(target=announce, daemon=True).start()
    server = LitServer(Api(args.model, args.folder), "cpu", workers_per_device=args.workers, timeout=False)
    server.run("127.0.0.1", args.port, num_api_servers=1, log_level="warning", generate_client_file=False)


if __name__ == "__main__":
    main()
