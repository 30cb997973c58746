"""Algorithms built from bare arrays, with no mission."""

import numpy as np

from agentd.inference.algorithms import ALGORITHMS
from agentd.inference.base import AgentModel, AlgorithmState
from agentd.inference.rules import MinimumRule


def agent_model(hypotheses, *, agent=0, f=1, source_sets=None, rule=None):
    """Return the model of an agent that starts with even odds on every subject."""
    return AgentModel(
        agent=agent,
        f=f,
        hypotheses=hypotheses,
        prior=np.full((hypotheses.subject_count, 2), np.log(0.5)),
        log_threshold=hypotheses.log_threshold(0.5, 0.001),
        find_source_sets=lambda: source_sets,
        make_rule=lambda: rule or MinimumRule(f),
    )


def create_algorithm(name, hypotheses, prior, **model):
    return ALGORITHMS[name](agent_model(hypotheses, **model), AlgorithmState(prior))
