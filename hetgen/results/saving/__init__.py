"""Saved results: NetCDF files that hold a Design and what was learned of it."""
