"""How many workers the load needs, and which ones go when it falls. Usage and the time come in; no I/O."""
