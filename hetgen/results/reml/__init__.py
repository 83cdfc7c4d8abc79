"""Standard errors, notes and nesting for the point estimates of REML and BLUP."""
