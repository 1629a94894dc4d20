"""A rig whose cheap reads are noisy, so that their leads show which answers are unsure."""

import numpy as np
from scipy.special import softmax

from gcc_ray.scheduling import Arrived, Report, Request
from gcc_ray.scheduling.quality.audit import checksum
from tests.scheduling.rig import SHAPE, Rig, image


class Unsure(Rig):
    """Image n has logits of its own. A read's `noise` on them grows as it shrinks, and so do its `blunders`, which
    give another class with as clear a lead.
    """

    noise, blunders = 0.8, 0

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.scheduler.audit.identify, self.sent_images = checksum, 0
        self.behave = lambda call: Report([self._output(piece) for piece in call.pieces])

    def scores(self, number, rung=None):
        rng = np.random.default_rng(number)
        saving = 1 - np.prod(rung.size) / np.prod(SHAPE) if rung else 0
        logits, blunder = 5 * rng.normal(size=10), rng.random() < self.blunders * saving
        logits += self.noise * saving**0.25 * rng.normal(size=10)
        return softmax(np.roll(logits, 1) if blunder else logits)

    def _output(self, piece):
        rows = [self.scores(int(item.input[0, 0, 0]), piece.rung) for item in piece.items]
        return np.array(rows) if len(rows) > 1 else rows[0]

    def send(self, size, deadline=None, numbers=None, **options):
        """A request of new images, unless their `numbers` are given."""
        numbers = numbers or range(self.sent_images, self.sent_images + size)
        self.sent_images += size
        due = deadline and self.now + deadline
        request = Request(list(map(image, numbers)), self.now, due, self.now + 600, **options)
        request.refusal = None
        self.tell(Arrived(request))
        return request

    def agreement(self, requests):
        classes = (
            (found, self.scores(int(pixels[0, 0, 0])).argmax())
            for request in requests
            for found, pixels in zip(request.classes, request.inputs, strict=True)
        )
        return np.mean([found == truth for found, truth in classes])
