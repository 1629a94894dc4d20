"""What the Open Inference Protocol says of the model: its two signatures, and its statistics."""

from dataclasses import dataclass
from typing import Any

from gcc_ray.cell.stats import Snapshot
from gcc_ray.histogram import Histogram
from gcc_ray.models.card import ModelCard
from gcc_ray.outputs.generic import offered_tensors
from gcc_ray.outputs.offer import usual
from gcc_ray.protocols.http.routes.tensors import DATATYPES

Json = dict[str, Any]
PIXELS = "-pixels"


@dataclass(frozen=True)
class Signature:
    """One of the two descriptions of a model: for files, or for pixels.

    Tools that go by a model's description need pixels of a fixed shape, and one output. The signature for `pixels`
    has those. It has no place for `exact`, so it recovers only for a caller who asks for that output.
    """

    name: str
    pixels: bool

    def tensors(self, card: ModelCard) -> tuple[list[Json], list[Json]]:
        outputs = _listed(card)
        if not self.pixels:
            return [_tensor("image", "BYTES")], list(outputs.values())
        channels, *sides = card.preprocessing.shape
        image = _tensor(
            "image", "UINT8", channels, *((-1, -1) if card.preprocessing.fit == "whole" else sides)
        )
        return [image], [outputs[name] for name in main_outputs(card)]

    def metadata(self, card: ModelCard) -> Json:
        inputs, outputs = self.tensors(card)
        return {
            "name": self.name,
            "versions": ["1"],
            "platform": "gcc-ray",
            "inputs": inputs,
            "outputs": outputs,
        }

    def config(self, card: ModelCard, max_images: int) -> Json:
        def entry(tensor: Json) -> Json:
            kind = tensor["datatype"].replace("BYTES", "STRING")
            # A configuration with a max_batch_size leaves the batch out of its shapes.
            dims = tensor["shape"][1:] if self.pixels else tensor["shape"]
            return {"name": tensor["name"], "data_type": f"TYPE_{kind}", "dims": dims}

        [image], outputs = self.tensors(card)
        return {
            "name": self.name,
            "platform": "gcc-ray",
            "backend": "gcc-ray",
            "max_batch_size": max_images if self.pixels else 0,
            "parameters": {"scoring": {"string_value": card.scoring}},
            "input": [entry(image) | {"format": "FORMAT_NCHW" if self.pixels else "FORMAT_NONE"}],
            "output": list(map(entry, outputs)),
        }

    def statistics(self, snapshots: list[Snapshot]) -> Json:
        """The protocol's statistics, which are the whole service's under both signatures.

        Only a request's whole time and the workers' are measured.
        """
        requests = [(status, h) for snapshot in snapshots for (_, status), h in snapshot.latencies.items()]
        success = _total([histogram for status, histogram in requests if status == 200])
        fail = _total([histogram for status, histogram in requests if status != 200])
        calls = [worker.service_times for snapshot in snapshots for worker in snapshot.workers]
        untimed = dict.fromkeys(("queue", "compute_input", "compute_output"), _duration(success["count"], 0))
        return {
            "name": self.name,
            "version": "1",
            "last_inference": round(1000 * max(snapshot.last_served for snapshot in snapshots)),
            "inference_count": sum(s.status.counters.exact + s.status.counters.recovered for s in snapshots),
            "execution_count": sum(sum(times.counts) for times in calls),
            "inference_stats": {
                "success": success,
                "fail": fail,
                "compute_infer": _duration(success["count"], sum(times.seconds for times in calls)),
                **untimed,
                **dict.fromkeys(("cache_hit", "cache_miss"), _duration(0, 0)),
            },
            "batch_stats": [],
            "memory_usage": [],
        }


def main_outputs(card: ModelCard) -> list[str]:
    """The tensors that a request gets if it names none."""
    return [tensor.name for tensor in usual(card.outputs).tensors]


def _listed(card: ModelCard) -> dict[str, Json]:
    """All tensors that a request may name."""
    offered = {
        name: _tensor(name, DATATYPES[dtype], *shape)
        for name, dtype, shape in offered_tensors(card.outputs).values()
    }
    offered.setdefault("exact", _tensor("exact", "BOOL"))
    # Clients may go by position, so those that a request gets by default come first.
    return {name: offered[name] for name in (*main_outputs(card), "exact", *offered)}


def _tensor(name: str, datatype: str, *shape: int) -> Json:
    return {"name": name, "datatype": datatype, "shape": [-1, *shape]}


def _total(histograms: list[Histogram]) -> Json:
    return _duration(sum(sum(each.counts) for each in histograms), sum(each.seconds for each in histograms))


def _duration(count: int, seconds: float) -> Json:
    return {"count": count, "ns": round(seconds * 1e9)}
