"""Says in plain words whether a twin is worth serving."""

from math import sqrt

from gcc_ray.scheduling.quality.reads import SAVING
from gcc_ray.tuning.twins.making import FLOATS, Measure
from gcc_ray.twins.monitor import RECOVERED
from gcc_ray.twins.reads import TWIN

# With fewer photos held out, agreements of 85% and 95% cannot be told apart.
ENOUGH = 100


def interval(measure: Measure) -> tuple[float, float]:
    """Wilson's 95% interval for a twin's agreement."""
    count, share, z = len(measure.agreed), float(measure.agreed.mean()), 1.96
    half = z * sqrt(share * (1 - share) / count + (z / 2 / count) ** 2)
    low, high = ((share + z**2 / 2 / count + side) / (1 + z**2 / count) for side in (-half, half))
    return low, high


def verdict(reads: list[Measure]) -> str:
    twins = [read for read in reads if read.name.startswith(TWIN)]
    thumbnails = [read for read in reads if not read.name.startswith(TWIN) and read.name != FLOATS]
    twin, count = twins[0], len(twins[0].agreed)
    if twin.cost >= SAVING:
        return "The twin is no better: on this processor it saves no time, so the service would not use it."
    if count < ENOUGH:
        return (
            f"There are too few photos to tell how well the twin agrees: {count} were held out, and that takes "
            f"{ENOUGH}. Give it {ENOUGH + 64} or more."
        )
    if twin.agreed.mean() < RECOVERED:
        return "The twin is no better: it agrees so rarely that the service would put it out of use."
    for other in thumbnails:
        if other.cost <= twin.cost and other.agreed.mean() >= twin.agreed.mean():
            return f"The twin is no better than a thumbnail of {other.name}, which costs no more and agrees as often."
    return (
        f"The twin agrees on {twin.agreed.mean():.1%} of the photos, at {twin.cost:.2f} of the model's cost. "
        "No thumbnail does as well for so little."
    )
