"""A seeded accuracy study against independent values."""
