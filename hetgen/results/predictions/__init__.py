"""Predictions for new records."""
