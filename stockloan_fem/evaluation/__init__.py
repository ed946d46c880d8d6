"""Values, Greeks and the exercise boundary, read from the solution on one date."""
