"""The problem in space, made ready for a step: states, ledgers and bounded stages."""
