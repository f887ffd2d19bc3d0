"""Controllers for stlt-gym's missions: an agent, and a safety filter around any policy."""

from .agent import CBFAgent
from .filter import SafetyFilter
from .identification.learn import learn_model
from .learning.offline import demonstrations
from .shield import Shield
from .vector_filter import VectorSafetyFilter

__all__ = [
    "CBFAgent",
    "SafetyFilter",
    "Shield",
    "VectorSafetyFilter",
    "demonstrations",
    "learn_model",
]
