"""Choosing the users of each burst, from what the transmitter knows."""

from testbed.plugins import PluginKind
from testbed.scheduling.base import Candidates, History, Scheduler
from testbed.scheduling.policies import Everyone, Greedy, ProportionallyFair, RoundRobin

__all__ = ["SCHEDULER", "Candidates", "History", "Scheduler"]

SCHEDULER = PluginKind(
    "scheduler",
    Scheduler,
    {"all": Everyone, "greedy": Greedy, "fair": ProportionallyFair, "round-robin": RoundRobin},
)
