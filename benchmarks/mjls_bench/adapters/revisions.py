"""Which revisions of the scorer and of this project's learners make a run.

They are part of a job's settings, under "revisions", as in {"scorer": 2, "NPG": 1}. So a run of
other revisions is another job: it is neither reused nor given the same row of a report.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import mjls_agents
from mjls_agents.learner import Learner
from mjls_gym import evaluation

LEARNERS: dict[str, type[Learner]] = {
    name: exported
    for name in mjls_agents.__all__
    if isinstance(exported := getattr(mjls_agents, name), type) and issubclass(exported, Learner)
}


def present_revisions(learners: Iterable[str], settings: Mapping[str, Any]) -> dict[str, int]:
    """Those of the scorer, and of the learners of these names when built with `settings`."""
    known = (name for name in learners if name in LEARNERS)
    return {"scorer": evaluation.REVISION} | {
        name: LEARNERS[name]._revision_for(settings) for name in known
    }


def inherited_learners(learner: type) -> list[str]:
    """The names of this project's learners that `learner` is, or derives from."""
    return [name for name, ours in LEARNERS.items() if issubclass(learner, ours)]


def known_settings(agent: Mapping[str, Any]) -> Mapping[str, Any]:
    """What a job's learner is built with, where we can tell: a user's code may change settings."""
    return {} if "source" in agent else agent["settings"]


def has_other_revision(stored: Mapping[str, int], agent: Mapping[str, Any]) -> bool:
    """Whether a run of `agent` was stored by another revision of the scorer or of a learner."""
    return stored != present_revisions(stored, known_settings(agent))


def check_revisions(planned: Mapping[str, int] | None, settings: Mapping[str, Any]) -> None:
    """Raise if this process, which may be a remote worker, has other code than its job records."""
    if planned is not None and planned != (present := present_revisions(planned, settings)):
        raise RuntimeError(
            f"The run was planned for the revisions {planned}, but this worker has {present}. "
            "Install the same version of mjls-gym on every machine."
        )
