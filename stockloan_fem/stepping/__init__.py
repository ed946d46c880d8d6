"""Time schemes, and the one time loop."""
