"""The rule of one run, from its problem, its task and the settings."""

import math

from ..settings import Settings
from ..solver.updates.rule import Rule
from .methods import is_vast
from .problem import Problem
from .task import Task

_BRIEF = 10  # so few iterations do not repay Newton's, unless those are cheap


def rule_for(problem: Problem, task: Task, settings: Settings) -> tuple[Rule, float]:
    """With the price at which Newton may take over. The run adds its penalty and fixed entries."""
    backend, (method, for_one_factor, newton_price) = problem.engine.backend, problem.methods
    # A zero cell costs about eps^β. Where that allows, float32 keeps clear of subnormal products.
    eps = settings.eps or (
        1e-10 if backend.precision == "float32" and settings.beta >= 1 else 1e-16
    )
    # Until a factor has its signs, the others could find nothing to fit. Until it is smooth, its
    # penalty could press them to 0. So it goes first.
    smooth = [k for k, strengths in enumerate(task.strengths) if strengths.smooth is not None]
    first = task.having("signed") + smooth
    free = tuple(sorted(task.free, key=lambda k: k not in first))
    rule = Rule(problem.model, method, settings.inner_sweeps, settings.extrapolate, eps, free)
    if not backend.is_remote:  # there, each column of a sweep may be a launch
        # A round figure, so that resamples share their recordings.
        rule = rule._replace(pass_nanoseconds=2.0 ** round(math.log2(problem.nanoseconds)))

    is_too_brief = settings.max_iter <= _BRIEF and method == "jcomm"
    if task.constraints:
        method = "hals" if method == "hals" else "newton"
        rule, newton_price = rule._replace(method=method, constraints=task.constraints), math.inf
    elif rule.moves_one_factor and not is_too_brief:
        rule, newton_price = rule._replace(method=for_one_factor), math.inf
    if rule.relaxes and is_vast(task.model):  # relaxing would take ten more copies of the blocks
        rule = rule._replace(extrapolation="log")
    return rule._replace(has_early_floor=rule.relaxes and settings.eps is None), newton_price
