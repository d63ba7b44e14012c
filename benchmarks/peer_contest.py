"""One case of `peers`: the libraries restart in turns, until each has spent its time."""

import math
import time
from statistics import median
from typing import NamedTuple

from .harness import timed
from .peer_calls import Peer

FEWEST_OF_OURS, MOST_FITS = 3, 40
HEATS = 3  # of a peer's random starts, we take this many too
STRICT_TOLERANCE = 1e-7
LEAST_LONGER, MOST_LONGER = 2, 25  # a stricter stop's limit, over a default fit's iterations
PATIENCE = 0.5  # of a case's time; then we give up on a peer's loss
ROUNDING = 1e-6  # between our own loss and the judge's


class Attempt(NamedTuple):
    seconds: float
    loss: float
    iterations: int
    is_fixed_start: bool = False


class Heat(NamedTuple):
    """A peer and we, from one start."""

    peer_seconds: float
    our_seconds: float  # to its loss; infinite if we never get there


class Entry(NamedTuple):
    peer: Peer
    default: list[Attempt]
    strict: list[Attempt]
    heats: list[Heat]

    @property
    def is_cut(self):
        return any(each.iterations >= (self.peer.limit or math.inf) for each in self.default)


def random_start(problem, beta, seed):
    return problem.fit(seed=seed, beta=beta, max_iter=0).blocks


def attempt_of(peer, problem, beta, number):
    is_fixed = peer.has_fixed_start and number == 0
    start = None if is_fixed else random_start(problem, beta, number)
    run = peer.run(problem, beta, start, number)
    return Attempt(run.seconds, problem.loss(run.blocks, beta), run.iterations, is_fixed)


def seconds_to_loss(problem, beta, start, target, longest):
    """A callback finds the iterations. It would slow a small fit, so a second fit is timed."""
    deadline = time.perf_counter() + longest

    def is_done(_, loss, __):
        return loss <= target or time.perf_counter() > deadline

    # A low tolerance, since the peer's may be stricter than our default.
    settings = {"init": start, "beta": beta, "n_starts": 1, "tol": 1e-12}
    trial = problem.fit(callback=is_done, **settings)
    if trial.loss > (1 + ROUNDING) * target:
        return math.inf
    seconds, fit = timed(problem.fit, max_iter=trial.n_iter, **settings)
    return seconds if problem.loss(fit.blocks, beta) <= (1 + ROUNDING) * target else math.inf


def has_time(attempts, budget):
    """For one more fit of the usual length."""
    spent = sum(attempt.seconds for attempt in attempts)
    return not attempts or (len(attempts) < MOST_FITS and spent + spent / len(attempts) <= budget)


def take_default_turn(entry, problem, beta, budget):
    number = len(entry.default)
    attempt = attempt_of(entry.peer, problem, beta, number)
    entry.default.append(attempt)
    if len(entry.heats) < HEATS and not attempt.is_fixed_start:
        start = random_start(problem, beta, number)
        ours = seconds_to_loss(problem, beta, start, attempt.loss, PATIENCE * budget)
        entry.heats.append(Heat(attempt.seconds, ours))


def restart_strictly(entry, problem, beta, budget):
    longer = min(MOST_LONGER, budget / median(attempt.seconds for attempt in entry.default))
    if longer < LEAST_LONGER:
        return
    limit = round(longer * median(attempt.iterations for attempt in entry.default))
    peer = entry.peer._replace(limit=limit, tolerance=STRICT_TOLERANCE)
    while has_time(entry.strict, budget):
        entry.strict.append(attempt_of(peer, problem, beta, len(entry.strict)))


def contest(problem, beta, peers, options):
    """Our attempts, and each peer's entry."""
    budget, fewest, settings = options.seconds, FEWEST_OF_OURS, {"beta": beta}
    if options.quick:
        budget, fewest, peers = 0, 1, [peer.at_most(2) for peer in peers]
        settings["max_iter"] = 3
    # These load and compile. A search may use other kernels than one run does.
    problem.fit(seed=0, **settings)
    for peer in peers:
        attempt_of(peer.at_most(1), problem, beta, 0)

    ours, entries = [], [Entry(peer, [], [], []) for peer in peers]
    for number in range(MOST_FITS):
        if number < fewest or has_time(ours, budget):
            seconds, fit = timed(problem.fit, seed=number + 1, **settings)
            ours.append(Attempt(seconds, problem.loss(fit.blocks, beta), fit.n_iter))
        for entry in entries:
            if not entry.heats or has_time(entry.default, budget):
                take_default_turn(entry, problem, beta, budget)
    for entry in entries:
        restart_strictly(entry, problem, beta, budget)
    return ours, entries
