"""Controllers for stlt-gym's missions: an agent, and a safety filter around any policy."""

from .agent import CBFAgent
from .filter import SafetyFilter, VectorSafetyFilter

__all__ = ["CBFAgent", "SafetyFilter", "VectorSafetyFilter"]
