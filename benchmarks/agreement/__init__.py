"""How few answers change when the pool is short, and what a stated agreement saves."""
