"""The states of the world, given which the sources' numbers of losses are independent, and the average over them."""

from compound.engines.insured.states.base import CERTAIN, Joint, States, Weighted
from compound.engines.insured.states.drawn import REPLICATES
from compound.engines.insured.states.rules import NearbyRules, Rules

__all__ = ["CERTAIN", "REPLICATES", "Joint", "NearbyRules", "Rules", "States", "Weighted"]
