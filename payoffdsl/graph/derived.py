"""Inputs of a kernel that are worked out from other inputs. They are defined beside `Known`."""

from payoffdsl.graph.known import Derivation, Derived, Deriver

__all__ = ["Derivation", "Derived", "Deriver"]
