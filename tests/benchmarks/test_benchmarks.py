"""The experiments at their quick size, on data that is made here. Each must show what the theory says it will."""

import gzip
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from PIL import Image

from benchmarks.agreement import simulated
from benchmarks.paper import against_replication
from benchmarks.simulation import ablation, on_time, projections, spot
from gcc_ray import GCC, Replication
from gcc_ray.autoscaling.autoscaler import Bounds
from gcc_ray.tuning.simulation.reads import Reads, invented_outputs
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, World
from gcc_ray.tuning.stragglers import Independent

READS = Reads(invented_outputs())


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
    return folder


@pytest.fixture
def experiment(data, monkeypatch):
    """Runs an experiment's command, and gives its table."""

    def run(command):
        module, *arguments = command.split()
        import_module(f"benchmarks.{module}").main([*arguments, "--quick"])
        return table(data / "results" / f"{module.rpartition('.')[2]}.md")

    monkeypatch.chdir(data)
    return run


def table(path):
    """A Markdown table's rows, each by its column's name."""
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in path.read_text().splitlines()
    )
    return [dict(zip(header, row, strict=True)) for row in rows]


def column(rows, name, by, **where):
    """One column's numbers without their intervals, by another column, in the rows that match."""
    matching = (row for row in rows if where.items() <= row.items())
    return {row[by]: float(row[name].split()[0].strip("*%")) for row in matching}


def test_lcc_is_exact_up_to_its_threshold_and_far_worse_than_gcc_beyond(experiment):
    rows = experiment("paper.polynomial")
    lcc, gcc = column(rows, "MSE, LCC", by="S"), column(rows, "MSE, GCC", by="S")
    assert lcc["7"] < 1e-12 < gcc["7"] and lcc["10"] > 100 * gcc["10"]


def test_gccs_error_falls_at_least_with_the_cube_of_n_and_stays_below_baccs(experiment):
    rows = experiment("paper.convergence --mnist mnist")
    for function in "sin(Wx)", "LeNet-5":
        assert max(column(rows, "slope", by="stragglers", function=function, code="GCC").values()) < -3
        for stragglers in {row["stragglers"] for row in rows}:
            errors = column(rows, "MSE, N = 48", by="code", function=function, stragglers=stragglers)
            assert errors["GCC"] < errors["BACC"]


def test_gccs_error_follows_the_papers_bound_and_grows_with_the_stragglers(experiment):
    rows = experiment("paper.bounds")
    worst, *_ = column(rows, "slope", by="stragglers").values()
    _, rare, common, frequent = column(rows, "MSE, N = 48", by="stragglers").values()
    assert worst == pytest.approx(-3, abs=0.5) and rare < common < frequent


def test_on_a_network_the_mosaic_is_exact_with_no_loss_and_best_with_one(experiment):
    rows = experiment("paper.networks photos mnist --model ResNet-18")
    none, one = (column(rows, "MSE", by="code", model="ResNet-18", S=lost) for lost in "01")
    assert none["mosaic"] == none["replication"] == 0 < none["GCC"]
    assert one["mosaic"] < one["replication"] < one["GCC"]


def test_on_a_smooth_sweep_gcc_and_interpolation_are_far_better_than_plain_replication():
    trial = against_replication.sweeps(4, np.random.default_rng(0))
    codes = GCC(8, 16, "systematic"), against_replication.Interpolated(8, 16), Replication(8, 16)
    gcc, interpolated, plain = (trial.score(code, Independent(0.3)).mse.mean() for code in codes)
    assert max(gcc, interpolated) < plain / 10


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning"
)  # Four images do not fill the five bins of its calibration.
def test_one_copy_recovers_half_of_a_pair_and_thumbnails_more(experiment):
    agreement = column(experiment("recovery photos --models ResNet-18"), "agreement", by="spare")
    assert agreement["spline midpoint"] <= agreement["replication"] == 0.5 < agreement["thumbnails"]


def test_at_equal_cost_the_mosaic_agrees_most_and_each_loss_costs_agreement(experiment):
    rows = experiment("redundancy photos")
    one, two, three = (column(rows, "agreement", by="code", lost=lost) for lost in "123")
    assert all(each["mosaic"] > each["replication"] > each["GCC"] for each in (one, two, three))
    assert one["mosaic"] > two["mosaic"] > three["mosaic"]


def test_the_code_that_tuning_chooses_is_the_best_on_unseen_photos(experiment):
    errors = column(experiment("tuned photos"), "MSE, unseen", by="code")
    assert min(errors, key=errors.get).endswith("(chosen)")


def test_in_a_large_cluster_spares_cost_work_and_keep_more_deadlines(tmp_path):
    projections.project(tmp_path, requests=40, seed=0)
    rows = table(tmp_path / "large.md")
    work, timely = (column(rows, name, by="") for name in ("evaluations per image", "on time"))
    assert work["uncoded"] == 1 < work["mosaic"] and timely["uncoded"] < timely["mosaic"]


def test_the_on_time_load_passes_and_the_next_step_fails():
    point = on_time.Point("", replace(on_time.USUAL, workers=4, images=2, deadline=2), requests=60, step=0.25)
    load, scheme, result = on_time.search(point, [SCHEMES["mosaic"]], READS, seed=0)
    assert load > 0 and on_time.passes(result)
    assert not on_time.passes(point.run(scheme, load + point.step, READS, seed=0))


def test_a_spot_node_is_paid_for_only_while_it_is_held():
    def hours(market, size):
        return spot.SpotSimulation(SCHEMES["mosaic"], market, size, READS, 0).outcome(np.arange(12.0)).hours

    seconds, four = spot.LEAD + 11, spot.plenty(4)
    assert 3600 * hours(four, spot.fixed(4)) == pytest.approx(4 * seconds, rel=0.05)
    assert 3600 * hours([*four, (30, False, "0")], spot.fixed(4)) == pytest.approx(3 * seconds + 30, rel=0.05)
    assert 3600 * hours(four, Bounds(2, 4, 60)) == pytest.approx(2 * seconds, rel=0.05)


def test_beyond_its_capacity_a_pool_of_exact_reads_is_late_and_one_with_small_reads_is_not():
    exact, small = (
        simulated.simulate(policy, 1.5, READS, requests=450, seed=0)
        for policy in (simulated.LATE, simulated.TWICE)
    )
    (exact_agreement, exact_on_time), (small_agreement, small_on_time) = exact, small
    assert exact_agreement == 1 > small_agreement and exact_on_time < 0.5 and small_on_time > 0.95


def test_without_spares_more_deadlines_that_leave_no_time_for_a_retry_are_missed():
    case = ablation.Case(replace(ablation.SLOW, load=0.2, deadline=1.1))
    usual = case.run("direct", requests=200, seed=0)
    with ablation.OFF["spares in calls of their own"]():
        assert case.run("direct", requests=200, seed=0) > usual


def test_each_mechanism_can_be_turned_off_and_a_call_that_is_sent_early_saves_time(tmp_path):
    ablation.main(["--quick", "--cases", "A: median ms", "--transports", "ray", "--out", str(tmp_path)])
    rows = table(tmp_path / "ablation_ray.md")
    assert [row["turned off"] for row in rows] == ["nothing", *ablation.OFF]
    assert column(rows, "A: median ms", by="turned off")["the next call sent early"] > 0


def test_the_simulator_is_seeded_and_orders_the_schemes():
    def p98(scheme):
        return 1000 * np.percentile(Simulation(World(), SCHEMES[scheme], seed=0).run(200).seconds, 98)

    assert p98("uncoded") > 1000 > p98("hedging") > 200 > p98("mosaic") == p98("mosaic")
