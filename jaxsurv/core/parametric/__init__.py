"""Families, their likelihood, its maximum, and predictions."""
