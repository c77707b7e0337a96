"""One trial: the crowd works before, during and after a fault."""

import contextlib

from tests.faults.clients import Stopped
from tests.faults.crowd import Crowd
from tests.faults.ledger import Ledger


def run_trial(cluster, fault, seed, *, others_can_read_redis=False):
    """A fault is a generator: it prepares, yields until the crowd is at work, then strikes and mends.

    It asserts that it had its effect. Returns the ledger.
    """
    cluster.reset()
    ledger = Ledger()
    crowd = Crowd(cluster, ledger, seed)
    try:
        with contextlib.closing(fault(cluster, crowd)) as steps:
            next(steps)
            with crowd.at_work():
                crowd.carry_on()
                next(steps, None)
                # Until Redis is believed again, a gap in it would not show.
                cluster.wait_for_redis("ok")
                crowd.carry_on()
        crowd.settle()
    except Stopped:
        assert ledger.violations
    excusable = [node.requests_that_missed_redis() for node in cluster.nodes if others_can_read_redis]
    ledger.judge_acceptances(set().union(*excusable))
    return ledger
