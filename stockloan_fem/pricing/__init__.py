"""Prices with their Greeks and error estimates, and implied volatilities."""
