"""Whole answers: prices with their Greeks, convergence studies and root searches."""
