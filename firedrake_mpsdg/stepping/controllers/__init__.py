"""How far to step: by stability, by an error estimate, as the user says, or to a steady state."""
