"""The likelihood of each record, with or without its own random effects."""
