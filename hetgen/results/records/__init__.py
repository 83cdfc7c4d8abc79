"""The records under a batch of draws: their residuals, weights and groups."""
