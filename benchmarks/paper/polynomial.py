"""Experiment 2: GCC against LCC on a cubic, with K = 5 and N = 20, on both sides of S = 7."""

from collections.abc import Sequence

from benchmarks.paper.workloads import cubic
from benchmarks.report import band, parser, spread, write_table
from gcc_ray import GCC, LCC
from gcc_ray.display import figures
from gcc_ray.tuning.stragglers import Random


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    trial = cubic(5, 2 if args.quick else 20, args.seed)
    losses = [7, 10] if args.quick else list(range(15))
    errors = {
        scheme: [trial.score(code, Random(s)).mse for s in losses]
        for scheme, code in {"GCC": GCC(5, 20), "LCC": LCC(5, 20, degree=3)}.items()
    }
    figure, axes = figures.panels(1, 2)
    for axis in axes.flat:
        for scheme, samples in errors.items():
            band(axis, losses, samples, scheme)
        axis.axvline(7.5, color="k", linestyle=":", label="LCC's threshold")
        axis.set(xlabel="stragglers S", ylabel="MSE", yscale="log")
    axes[0, 0].set_title("A cubic, K = 5, N = 20")
    axes[0, 1].set(title="The same, from 0.001 up", ylim=(1e-3, None))
    rows = [[s, *(spread(samples[i], ".1e") for samples in errors.values())] for i, s in enumerate(losses)]
    write_table(args.out / "polynomial.md", ["S", *(f"MSE, {scheme}" for scheme in errors)], rows)
    figures.save(figure, args.out / "polynomial.png")


if __name__ == "__main__":
    main()
