"""Carries out the scheduler's decisions on Ray's actors."""
