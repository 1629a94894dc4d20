"""A cheaper model that gives small reads: making one, loading it, and watching it.

The scheduler sees only `reads` and `monitor`, and a worker only `runner`.
"""
