"""Which models a service has, and how they are changed while it serves."""
