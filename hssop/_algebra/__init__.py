"""Sums, products and powers: lazy expressions, and the forms that they are combined into."""
