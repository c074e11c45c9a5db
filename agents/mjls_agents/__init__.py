"""Learners for Markov jump linear systems."""

from mjls_agents.certainty_equivalence import CertaintyEquivalence
from mjls_agents.learner import BudgetError, LearningError, load
from mjls_agents.lspi import LSPI
from mjls_agents.npg import NPG
from mjls_agents.projected_pg import ProjectedPG

__all__ = [
    "LSPI",
    "NPG",
    "BudgetError",
    "CertaintyEquivalence",
    "LearningError",
    "ProjectedPG",
    "load",
]
