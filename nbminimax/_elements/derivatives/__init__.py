"""Derivatives, exact or approximate."""
