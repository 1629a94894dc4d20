"""Shows what coding would buy, on a service of its own: with a worker frozen, or under replayed traffic."""
