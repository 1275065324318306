"""Time schemes and the choice of the step."""
