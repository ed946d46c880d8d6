"""The error estimate, and the next mesh."""
