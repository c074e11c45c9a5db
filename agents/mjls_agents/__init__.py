"""Learners for Markov jump linear systems."""

from mjls_agents.learner import BudgetError, LearningError, load

__all__ = ["BudgetError", "LearningError", "load"]
