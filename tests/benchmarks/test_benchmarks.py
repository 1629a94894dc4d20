"""Each experiment at its quick size, on data that is made here."""

import gzip
from importlib import import_module

import numpy as np
import pytest
from PIL import Image

from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, World


@pytest.fixture(scope="module")
def data(tmp_path_factory, sample_photos):
    folder = tmp_path_factory.mktemp("data")
    for name in "photos", "mnist":
        (folder / name).mkdir()
    for index, photo in enumerate(sample_photos * 3):
        Image.open(photo).convert("RGB").rotate(index).save(folder / "photos" / f"{index}.jpg")
    labels = np.arange(400, dtype=np.uint8) % 10
    images = np.random.default_rng(0).integers(0, 99, (400, 28, 28), np.uint8)
    images[np.arange(400), 2 * labels + 4] = 255
    (folder / "mnist" / "t10k-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16) + images.tobytes()))
    (folder / "mnist" / "t10k-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8) + labels.tobytes()))
    (folder / "arrivals.txt").write_text("0\n0.1\n2\n")
    (folder / "spot.csv").write_text("0,add,a\n0,add,b\n0,add,c\n65000,remove,a\n")
    return folder


@pytest.mark.parametrize(
    "command, files",
    [
        ("paper.networks photos mnist --model ResNet-18", "networks.md networks.png"),
        ("paper.polynomial", "polynomial.md polynomial.png"),
        ("paper.convergence --mnist mnist", "convergence.md convergence.png"),
        ("paper.bounds", "bounds.md bounds.png"),
        ("paper.against_replication photos", "against_replication.md against_replication.png"),
        ("recovery photos --models ResNet-18", "recovery.md"),
        ("redundancy photos", "redundancy.md redundancy.png spares.png"),
        ("tuned photos", "tuned.md"),
        ("encoder", "encoder.md"),
        ("options photos", "options.md"),
        ("simulation.projections", "sizing.md large.md"),
        ("simulation.on_time photos", "on_time.md on_time.png"),
        ("simulation.spot photos arrivals.txt spot.csv", "spot.md surge.md"),
        ("agreement.simulated photos --model ResNet-18", "reads.md agreement.md agreement.png"),
        ("simulation.ablation", "ablation_ray.md"),
    ],
)
def test_it_writes_its_tables_and_figures(data, monkeypatch, command, files):
    monkeypatch.chdir(data)
    module, *arguments = command.split()
    import_module(f"benchmarks.{module}").main([*arguments, "--quick"])
    for path in (data / "results" / name for name in files.split()):
        assert (
            len(path.read_text().splitlines()) > 2 if path.suffix == ".md" else Image.open(path).width > 400
        )


def test_the_simulator_is_seeded_and_orders_the_schemes():
    def p98(scheme):
        return 1000 * np.percentile(Simulation(World(), SCHEMES[scheme], seed=0).run(200).seconds, 98)

    assert p98("uncoded") > 1000 > p98("hedging") > 200 > p98("mosaic") == p98("mosaic")
