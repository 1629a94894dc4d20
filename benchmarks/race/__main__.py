"""Races gcc-ray against Triton and mosec on emulated GPUs, with one photo a request.

`make race-peers` installs the peers. The whole race takes half an hour, and this slice under a minute:

    python -m benchmarks.race PHOTOS --only gcc-ray --measure on-time --faults neighbour --rates 200 300
"""

import argparse
import signal
from collections.abc import Sequence
from dataclasses import fields

from benchmarks.devices import FAULTS
from benchmarks.race.contestants import NAMES
from benchmarks.race.emulation import MODELS, Setting
from benchmarks.race.measures import LARGEST_SHARE, ROUNDS, SHARES, Race
from benchmarks.race.peers.triton_server import INSTALLED
from benchmarks.race.peers.tuning import Tuning
from benchmarks.race.results import REFERENCE, write_results
from benchmarks.race.turns import Turns
from benchmarks.race.workload import workload
from benchmarks.report import parser

PHOTOS = 250
TUNABLE = [field.name for field in fields(Tuning)]


def _change(text: str) -> tuple[str, int]:
    name, _, value = text.partition("=")
    if name not in TUNABLE or not value.isdigit():
        raise argparse.ArgumentTypeError(f"must be NAME=NUMBER, with one of {', '.join(TUNABLE)}")
    return name, int(value)


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    arguments = parser(__doc__, photos=True)
    add = arguments.add_argument
    add("--only", nargs="+", choices=NAMES, default=NAMES, help="overload follows the first one's peak")
    add("--measure", nargs="+", choices=ROUNDS, default=list(ROUNDS))
    add("--faults", nargs="+", choices=FAULTS, default=list(FAULTS), help="for on-time")
    add(
        "--rates",
        nargs="+",
        type=float,
        default=SHARES,
        help=f"for on-time: requests a second, or up to {LARGEST_SHARE}, shares of {REFERENCE}'s saturated rate",
    )
    add("--seconds", type=float, default=4, help="of a turn; a neighbour or a freeze comes and goes in 4")
    add("--rounds", type=int, help="each contestant's turns at each load; unset, 2 or 3")
    add("--model", choices=MODELS, default="ViT-B", help="each is emulated on T4s")
    add("--workers", type=int, default=4)
    add("--sized", action="store_true", help="send JPEGs that have the model's size, in place of mixed ones")
    add("--peers", nargs="+", type=_change, default=[], help=f"NAME=NUMBER, of {', '.join(TUNABLE)}")
    args = arguments.parse_args(argv)
    needs_r = "on-time" in args.measure and min(args.rates) <= LARGEST_SHARE
    if (REFERENCE in args.only or needs_r) and not INSTALLED.exists():
        arguments.error("Triton is not installed; run `make race-peers`")
    if args.quick:
        args.seconds, args.rounds, args.rates = 0.5, 1, args.rates[:2]
    return args


def main(argv: Sequence[str] | None = None) -> None:
    args = _arguments(argv)
    setting = Setting(args.model, args.sized, args.workers, args.seed)
    photos = workload(args.photos, 8 if args.quick else PHOTOS, setting, args.out)
    with Turns(setting, photos, args.seconds, dict(args.peers)) as turns:
        race = Race(turns, args.only, args.rounds, setting.model.deadline_ms)
        try:
            if "light" in args.measure:
                race.light()
            if "saturated" in args.measure:
                race.saturated()
            if "on-time" in args.measure:
                race.on_time(args.faults, args.rates)
            if "overload" in args.measure:
                race.overload()
        finally:
            if race.points:
                write_results(race.points, setting, args.out)


if __name__ == "__main__":
    # Servers that are stopped would otherwise stay so for ever.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    main()
