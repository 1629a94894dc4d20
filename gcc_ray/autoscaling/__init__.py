"""Decides how many workers the load needs, and which go when it falls.

It is given usage and the time, and does no I/O.
"""
