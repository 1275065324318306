"""Whether a theorem covers a step. `Proof` and `provable_method` are the only ways in."""

from .coverage import Proof, provable_method

__all__ = ["Proof", "provable_method"]
