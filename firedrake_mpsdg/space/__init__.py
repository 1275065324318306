"""The scheme in space: its UFL forms and the data that they need."""
