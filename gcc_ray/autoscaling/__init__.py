"""Decides how many workers the load needs.

It is given usage and the time, and does no I/O.
"""
