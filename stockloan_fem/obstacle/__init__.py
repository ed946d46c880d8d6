"""Solvers of one step's obstacle problem, behind one small interface."""
