"""The tables of one worker on its own."""

from upl_dist._training.cluster.replicated import ReplicatedItems
from upl_dist._training.cluster.team import Team
from upl_dist._training.state.tables import Tables


def lone_tables(task, prepared, buckets):
    return Tables(task, prepared, buckets, ReplicatedItems(task, prepared, Team()))
