"""Whether a theorem covers a step."""
