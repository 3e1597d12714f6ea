"""Sweeps that apply a telescoped form to vectors."""
