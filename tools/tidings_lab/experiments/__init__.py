"""Whole tables and figures: many simulated runs, repeated, and reported beside the paper's own."""

from tidings_lab.experiments import costs, eviction, figures, mobility, real, social
from tidings_lab.experiments.model import Experiment, Setup

__all__ = ["EXPERIMENTS", "Experiment", "Setup"]

EXPERIMENTS = {
    experiment.name: experiment
    for experiment in (
        figures.FRESHNESS,
        figures.POPULARITY,
        figures.HOPS,
        eviction.EVICTION,
        real.WIKIPEDIA,
        real.FLASH_CROWD,
        costs.BASELINES,
        costs.CHURN,
        costs.ABLATION,
        costs.GROWTH,
        mobility.MOBILITY,
        social.SOCIAL,
        social.SOCIAL_SCORE,
    )
}
