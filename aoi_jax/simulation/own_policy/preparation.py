"""Call the methods of a user's policy that run in plain Python, before any slot is simulated.

Most users subclass `Policy`, and their policy arrives here inside a `WrappedPolicy`. Some subclass
a built-in policy, which may never call the methods that they override. That is refused here.
"""

from typing import NamedTuple

from jaxtyping import PyTree

from aoi_jax.errors import InputError, NotConverged
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.base.planner import Learner, Planner, WrappedPolicy
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.scheduler import ByPriority, Scheduler
from aoi_jax.policies.pfdpp import PfDPP
from aoi_jax.simulation.own_policy import mistakes
from aoi_jax.storage.source_version import is_built_in
from aoi_jax.usercode import messages

_ROLLOUT_METHODS = "init", "start_frame", "step"


class Prepared(NamedTuple):
    """A policy that is ready to be traced for one system."""

    scheduler: ByPriority
    first_memory: PyTree


def unwrap(planner: Planner) -> Policy:
    """Return the object that the user gave."""
    return planner.policy if isinstance(planner, WrappedPolicy) else planner


def user_defines(policy: Policy, *methods: str) -> bool:
    """Whether any of these methods is the user's code, and not the package's."""
    return any(
        not is_built_in(getattr(type(policy), method))
        for method in methods
        if hasattr(policy, method)
    )


def _has_default(planner: Planner, method: str) -> bool:
    """Whether a method is still `Planner`'s: neither a built-in parent nor the user replaced it."""
    return getattr(type(planner), method) is getattr(Planner, method)


def _parent_defines(planner: Planner, method: str) -> bool:
    """Whether a method comes from the built-in policy that the user subclassed."""
    return not _has_default(planner, method) and not user_defines(planner, method)


def _refuse_overrides(planner: Planner, *uncalled_methods: str) -> None:
    """Raise an InputError if the user overrides a method that the built-in parent never calls."""
    for method in uncalled_methods:
        if user_defines(planner, method):
            parent = next(filter(is_built_in, type(planner).__mro__)).__name__
            problem = f"would never run, since {parent} picks from tables of its own here."
            fix = "Subclass aoi_jax.Policy instead."
            raise InputError(messages.message(planner, method, f"{problem} {fix}"))


def _refuse_bypassed_methods(planner: Planner) -> None:
    """Refuse the user's methods that a parent's own scheduler, or its training, would bypass."""
    if _parent_defines(planner, "scheduler"):
        _refuse_overrides(planner, "prepare", *_ROLLOUT_METHODS)
    if isinstance(planner, Learner):
        _refuse_overrides(planner, *_ROLLOUT_METHODS)


def _is_replaced_during_sweep(planner: Planner) -> bool:
    """Whether a sweep trains the policy or extends its tables, so that what runs is not known."""
    return isinstance(planner, Learner | PfDPP)


def _scheduler_from_prepare(planner: Planner, system: System) -> ByPriority:
    """Do what `Planner.scheduler` does, but report the mistakes in `prepare` as the user's."""
    policy = unwrap(planner)
    prepared = mistakes.in_64_or_32_bits(mistakes.call, policy, "prepare", system)
    if not isinstance(prepared, type(policy)) and not user_defines(policy, "prepare"):
        # A built-in parent's `prepare` has put a policy of another class in the user's place.
        _refuse_overrides(planner, *_ROLLOUT_METHODS)
    return ByPriority(prepared)


def _make_scheduler(planner: Planner, system: System) -> Scheduler | None:
    """Return the policy's scheduler, or None if a solver that it needs does not converge."""
    if _has_default(planner, "scheduler"):
        return _scheduler_from_prepare(planner, system)
    try:
        return mistakes.call(unwrap(planner), "scheduler", system)
    except NotConverged:
        return None  # The sweep will meet the same error, and leave the row empty.


def prepare(planner: Planner, system: System) -> Prepared | None:
    """Prepare a user's policy for one system.

    Returns:
        The scheduler and its first memory, or None if there is no `step` method to trace, as for a
        subclass of `pfdpp`, `lookahead`, `optimal` or `learned`.

    Raises:
        InputError: If the policy has a mistake.
    """
    _refuse_bypassed_methods(planner)
    if _is_replaced_during_sweep(planner):
        return None
    scheduler = _make_scheduler(planner, system)
    if type(scheduler) is not ByPriority:
        return None
    mistakes.check_prepare(unwrap(planner), scheduler.policy)
    memory = mistakes.in_64_or_32_bits(mistakes.call, scheduler.policy, "init", as_float32(system))
    mistakes.check_memory(scheduler.policy, "init", memory, memory)
    return Prepared(scheduler, memory)
