"""The equation discretised in space: forms, terms, constraints and transport."""
