"""How far any policy is from the optimum."""

from mjls_gym.evaluation.scoring import REVISION, Evaluation, evaluate

__all__ = ["REVISION", "Evaluation", "evaluate"]
