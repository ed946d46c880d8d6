"""Case files: a contract, a market, the numerics and what to report."""
