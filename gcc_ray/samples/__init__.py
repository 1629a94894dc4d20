"""Photos to try the service with. They are reduced from scikit-image's copies, and are free of copyright.

cat.jpg is by Stefan van der Walt, cup.jpg by Rachel Michetti and tripod.jpg by Lav Varshney, all under CC0.
rocket.jpg is by SpaceX and astronaut.jpg by NASA, both in the public domain.
"""

from pathlib import Path

SAMPLES = [
    Path(__file__).with_name(f"{name}.jpg") for name in ("cat", "cup", "rocket", "tripod", "astronaut")
]
