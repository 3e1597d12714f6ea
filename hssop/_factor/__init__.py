"""Eliminations, and the quantities that follow from them."""
