"""Learners for Markov jump linear systems."""

from mjls_agents.learner import BudgetError, LearningError, load
from mjls_agents.npg import NPG
from mjls_agents.projected_pg import ProjectedPG

__all__ = ["NPG", "BudgetError", "LearningError", "ProjectedPG", "load"]
