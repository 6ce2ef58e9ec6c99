"""The user models once more, state by state in plain Python, sharing no code with the package.

The optimum is that of the occupation-measure linear program. With x(s, a) the long-run share of
slots in which the system is in state s and takes action a, it is

    minimise  sum x(s, a) cost(s, a)
    such that sum_a x(t, a) = sum x(s, a) P(t | s, a) for each state t,  sum x = 1,  x >= 0,

with one more row for each constraint, over the states that a run can reach. If those hold several
recurrent classes, that program takes the best of them. `from_start=True` then gives the value from
the start, by the multichain program of Hordijk and Kallenberg: it adds y(s, a) >= 0 with

    sum_a x(t, a) + sum_a y(t, a) - sum y(s, a) P(t | s, a) = P(the first state is t).

The relaxation has one such measure for each user, and limits only the mean transmissions a slot.
"""

import collections
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog

IDLE = "idle"
BELIEF_CUT = 1e-7
SIGNALS = COST, ENERGY, DELIVERIES, DROPS, TRANSMISSIONS = range(5)


def _distribution(given):
    return given if isinstance(given, dict) else {given: 1.0}


def _coin(probability):
    """Return the possible results of a biased coin, each with its probability."""
    return [(heads, p) for heads, p in ((True, probability), (False, 1 - probability)) if p > 0]


def merged(pairs):
    """Return a distribution from (value, probability) pairs in which a value may repeat."""
    merged = collections.defaultdict(float)
    for value, probability in pairs:
        if probability > 0:
            merged[value] += probability
    return merged


class Kind:
    """What a user has to send. A subclass gives `starts`, `sends` and `after`.

    `starts()` and `after(state, action, delivered)` list (state, probability) pairs, and
    `sends(state)` lists the allowed actions other than idling.
    """

    def __init__(self, keys, max_age):
        self.keys, self.max_age = keys, max_age

    def older(self, age):
        return min(age + 1, self.max_age)

    def cost(self, state):
        age, cost = state[0], self.keys.get("cost", "linear")
        form, value = (cost, None) if isinstance(cost, str) else next(iter(cost.items()))
        forms = {
            "linear": lambda: age,
            "log": lambda: math.log(age),
            "power": lambda: age**value,
            "exponential": lambda: value**age,
            "above": lambda: int(age > value),
            "table": lambda: value[min(age, len(value)) - 1],
        }
        return forms[form]() if age else 0

    def decoding(self, state, action):
        return 1

    def energy(self, action):
        return 1

    def completes(self, state, action):
        """Say whether a transmission that gets through counts as a delivery."""
        return True

    def drops(self, state, delivered, frame_ends):
        return 0

    def at_frame_start(self, state):
        return [(state, 1)]

    def arrivals(self, wait):
        """List ((whether one arrives, the next slot's wait), probability) for one slot.

        `wait` is the number of slots from this one to the next in which something can arrive.
        """
        if wait:
            return [((False, wait - 1), 1)]
        next_wait = self.keys.get("period", 1) - 1
        return [((arrives, next_wait), p) for arrives, p in _coin(self.keys.get("arrival", 1))]


class Updates(Kind):
    """The state is (age, slots that the held update has waited or None, wait for an arrival)."""

    def starts(self):
        first = self.arrivals(self.keys.get("offset", 0))
        return [((1, 0 if arrives else None, wait), p) for (arrives, wait), p in first]

    def sends(self, state):
        return [] if state[1] is None else ["send"]

    def after(self, state, action, delivered):
        age, waited, wait = state
        age = self.older(waited if delivered else age)
        kept = not delivered and waited is not None and self.keys.get("buffer") != "none"
        waited = min(waited + 1, self.max_age - 1) if kept else None
        return [((age, 0 if new else waited, wait), p) for (new, wait), p in self.arrivals(wait)]


class Harq(Kind):
    """The state is (age, failed tries of the packet that is held)."""

    def starts(self):
        return [((1, 0), 1)]

    def sends(self, state):
        return ["new", "again"] if state[1] else ["new"]

    def decoding(self, state, action):
        return self.keys["harq"][state[1] if action == "again" else 0]

    def after(self, state, action, delivered):
        age, failures = state[0], state[1] if action == "again" else 0
        if delivered:
            return [((self.older(failures), 0), 1)]
        discarded = action == IDLE or failures + 1 == len(self.keys["harq"])
        return [((self.older(age), 0 if discarded else failures + 1), 1)]


class Packets(Kind):
    """The state is (age, packets of the update that got through, slots since it was sampled)."""

    def starts(self):
        return [((1, 0, 0), 1)]

    def sends(self, state):
        return ["new", "continue"] if state[1] else ["new"]

    def completes(self, state, action):
        return (state[1] if action == "continue" else 0) + 1 == self.keys["size"]

    def after(self, state, action, delivered):
        age, sent, since = (state[0], 0, 0) if action == "new" else state
        sent += delivered
        if sent == self.keys["size"]:
            return [((self.older(since), 0, 0), 1)]
        return [((self.older(age), sent, self.older(since) if sent else 0), 1)]


class Tracking(Kind):
    """The state is (age of incorrect information,)."""

    def starts(self):
        return [((0,), 1)]

    def sends(self, state):
        return ["send"]

    def after(self, state, action, delivered):
        (age,), source = state, self.keys["tracks"]
        right = (1 - source["stay"]) / (source["states"] - 1)
        if delivered or age == 0:
            right = source["stay"]
        return [((0,), right), ((self.older(age),), 1 - right)]


class Frames(Kind):
    """A deadline user, whose state is its queue."""

    def starts(self):
        return [(0, 1)]

    def at_frame_start(self, queue):
        return _distribution(self.keys["packets"]).items()

    def cost(self, queue):
        return 0

    def sends(self, queue):
        return ["send"] if queue else []

    def after(self, queue, action, delivered):
        return [(queue - delivered, 1)]

    def drops(self, queue, delivered, frame_ends):
        return (queue - delivered) * frame_ends


class Flow(Kind):
    """The state is (the slots left to each packet, oldest first; wait for an arrival)."""

    def _joined(self, packets, wait):
        new = (self.keys["deadline"],)
        return [((packets + new * arrives, wait), p) for (arrives, wait), p in self.arrivals(wait)]

    def starts(self):
        return self._joined((), self.keys.get("offset", 0))

    def cost(self, state):
        return 0

    def sends(self, state):
        return ["send"] if state[0] else []

    def after(self, state, action, delivered):
        packets, wait = state
        return self._joined(tuple(left - 1 for left in packets[delivered:] if left > 1), wait)

    def drops(self, state, delivered, frame_ends):
        return state[0][delivered:].count(1)


class Chain(Kind):
    """The state is a row of the user's matrices."""

    def starts(self):
        return [(self.keys.get("start", 0), 1)]

    def cost(self, state):
        return self.keys["cost"][state]

    def sends(self, state):
        return [action for action in self.keys["actions"] if action != IDLE]

    def energy(self, action):
        return self.keys["actions"][action].get("energy", 1)

    def after(self, state, action, delivered):
        given = self.keys["actions"][action]
        matrix = given.get("next_if_delivered", given["next"]) if delivered else given["next"]
        return enumerate(matrix[state])


def _kind(keys, max_age):
    by_key = {"harq": Harq, "size": Packets, "tracks": Tracking}
    aoi = next((kind for key, kind in by_key.items() if key in keys), Updates)
    kinds = {"aoi": aoi, "deadline": Frames, "flow": Flow, "chain": Chain}
    return kinds[keys["kind"]](keys, max_age)


class SeenChannel:
    """A channel whose state is seen, in this slot or one slot late."""

    def __init__(self, keys, sees_current, state_matters):
        good = [keys.get("p", keys.get(key)) for key in ("p01", "p11")]
        self.rows = np.array(keys.get("transition") or [[1 - p, p] for p in good], float)
        self.success, self.sees_current = keys.get("success", [0, 1]), sees_current
        self.forgets = "p" in keys and not sees_current and not state_matters
        stationary = linalg.null_space(self.rows.T - np.eye(len(self.rows)), 1e-12)
        unique = stationary.shape[1] == 1
        self.first = stationary[:, 0] / stationary.sum() if unique else keys.get("start", [0, 1])

    def starts(self):
        return [(0 if self.forgets else seen, p) for seen, p in enumerate(self.first) if p > 1e-12]

    def after(self, seen, sends):
        """List (whether a transmission would get through, what is seen next, probability)."""
        return [
            (works, 0 if self.forgets else state, p * q)
            for state, p in enumerate(self.rows[seen])
            for works, q in _coin(self.success[seen if self.sees_current else state])
        ]


class HiddenChannel:
    """An on-off channel that is learned by sending. What is seen is P(this slot is good)."""

    def __init__(self, keys):
        self.p01, self.p11 = keys["p01"], keys["p11"]
        self.stationary = self.p01 / (1 - self.p11 + self.p01)

    def starts(self):
        return [(self.stationary, 1)]

    def after(self, belief, sends):
        unseen = belief * self.p11 + (1 - belief) * self.p01
        if abs(unseen - self.stationary) < BELIEF_CUT:
            unseen = self.stationary
        learned = {True: self.p11, False: self.p01}
        return [(good, learned[good] if sends else unseen, p) for good, p in _coin(belief)]


class Option(NamedTuple):
    """One allowed action in one state: its expected `SIGNALS`, and the states that can follow."""

    signals: np.ndarray
    following: dict


class User:
    """A kind with its powers, battery and channel. The state is (the kind's, charge, seen)."""

    def __init__(self, keys, config):
        self.keys, self.kind = keys, _kind(keys, config.get("max_age"))
        self.has_cost = keys["kind"] in ("aoi", "chain")
        self.powers = keys.get("powers", [{}])
        self.battery = keys.get("battery", {"capacity": math.inf, "harvest": 0})
        channel, knowledge = keys.get("channel", {"p": 1}), config.get("knowledge")
        if knowledge == "ack" and "p" not in channel:
            self.channel = HiddenChannel(channel)
        else:
            by_state = any(isinstance(power.get("energy"), list) for power in self.powers)
            self.channel = SeenChannel(channel, knowledge == "current", by_state)
        self.options = functools.cache(self._options)

    def starts(self):
        firsts = itertools.product(self.kind.starts(), self.channel.starts())
        full = self.battery["capacity"]
        return self._new_frame(((state, full, seen), p * q) for (state, p), (seen, q) in firsts)

    def _new_frame(self, states):
        return merged(
            ((refilled, *rest), p * q)
            for (state, *rest), p in states
            for refilled, q in self.kind.at_frame_start(state)
        )

    def _options(self, full_state, frame_ends):
        state, charge, seen = full_state
        options = [self._option(full_state, frame_ends, IDLE, 0, 0)]
        for action, power in itertools.product(self.kind.sends(state), self.powers):
            energy = power.get("energy", self.kind.energy(action))
            energy = energy[seen] if isinstance(energy, list) else energy
            decoding = self.kind.decoding(state, action) * power.get("success", 1)
            if energy <= charge:
                options.append(self._option(full_state, frame_ends, action, energy, decoding))
        return options

    def _option(self, full_state, frame_ends, action, energy, decoding):
        state, charge, seen = full_state
        signals, following = np.zeros(len(SIGNALS)), []
        signals[[COST, ENERGY, TRANSMISSIONS]] = self.kind.cost(state), energy, action != IDLE
        for (works, next_seen, p_link), (decoded, p_decoded) in itertools.product(
            self.channel.after(seen, action != IDLE), _coin(decoding)
        ):
            delivered, p = works and decoded, p_link * p_decoded
            signals[DELIVERIES] += p * (delivered and self.kind.completes(state, action))
            signals[DROPS] += p * self.kind.drops(state, delivered, frame_ends)
            for (next_state, p_state), (gain, p_gain) in itertools.product(
                self.kind.after(state, action, delivered), _coin(self.battery["harvest"])
            ):
                next_charge = min(charge - energy + gain, self.battery["capacity"])
                following.append(((next_state, next_charge, next_seen), p * p_state * p_gain))
        return Option(signals, self._new_frame(following) if frame_ends else merged(following))


def _product(distributions):
    """List the outcomes of independent distributions, each with its probability."""
    for joint in itertools.product(*(each.items() for each in distributions)):
        values, probabilities = zip(*joint, strict=True)
        yield values, math.prod(probabilities)


class Mdp(NamedTuple):
    """The reachable states of some users, with one column for each allowed (state, action)."""

    start: np.ndarray  # [state]
    leaves: sparse.coo_array  # [state, column]: 1 where the column is an action of the state
    enters: sparse.coo_array  # [state, column]: the transition probabilities
    signals: np.ndarray  # [column, user, signal]


class Oracle:
    """The optimum and the relaxed value of a config. Each is None if the limits cannot be met."""

    def __init__(self, config):
        self.config = config
        self.users = [User(keys, config) for keys in config["users"].values()]
        self.lengths = _distribution(config.get("frame_length", 1))
        self.mean_length = sum(length * p for length, p in self.lengths.items())
        transmissions = config.get("transmissions", 1)
        self.transmissions = len(self.users) if transmissions == "all" else transmissions
        names = list(config["users"])
        self.conflicts = [list(map(names.index, each)) for each in config.get("conflicts", [])]

    def mdp(self, users):
        """Explore the states (slots left in the frame, each user's state) from the start."""
        first = dict(_product([self.lengths, *(user.starts() for user in users)]))
        states, index = list(first), {state: row for row, state in enumerate(first)}
        leaves, enters, signals = [], [], []
        for row, (left, *user_states) in enumerate(states):  # The list grows as we go.
            clock = self.lengths if left == 1 else {left - 1: 1}
            pairs = zip(users, user_states, strict=True)
            each = [user.options(state, left == 1) for user, state in pairs]
            for options in itertools.product(*each):
                sends = [option.signals[TRANSMISSIONS] for option in options]
                if sum(sends) > self.transmissions or self.in_conflict(sends):
                    continue
                for state, p in _product([clock, *(option.following for option in options)]):
                    if index.setdefault(state, len(states)) == len(states):
                        states.append(state)
                    enters.append((p, index[state], len(leaves)))
                leaves.append(row)
                signals.append([option.signals for option in options])
        shape, (probabilities, *where) = (len(states), len(leaves)), zip(*enters, strict=True)
        return Mdp(
            np.array([first.get(state, 0) for state in states]),
            sparse.coo_array((np.ones(shape[1]), (leaves, range(shape[1]))), shape),
            sparse.coo_array((probabilities, where), shape),
            np.array(signals),
        )

    def in_conflict(self, sends):
        """Whether two users of one list send. A user of the relaxation is alone in `sends`."""
        return len(sends) > 1 and any(sum(sends[n] for n in each) > 1 for each in self.conflicts)

    def objective(self, signals):
        weights = np.array([user.keys.get("weight", 1) for user in self.users])
        return {
            "aoi": signals[..., COST] @ weights / max(1, sum(u.has_cost for u in self.users)),
            "energy": signals[..., ENERGY].sum(1) * self.mean_length,
            "drops": signals[..., DROPS] @ weights * self.mean_length,
        }[self.config.get("minimize", "aoi")]

    def limits(self, signals):
        """Yield (usage of each column, the most that its mean may be) for each constraint."""
        a_frame = signals * self.mean_length
        yield signals[..., TRANSMISSIONS].sum(1), self.transmissions
        for users in self.conflicts:
            yield signals[:, users, TRANSMISSIONS].sum(1), 1
        if "budget" in self.config:
            yield a_frame[..., ENERGY].sum(1), self.config["budget"]
        for number, user in enumerate(self.users):
            if "target" in user.keys:
                yield -a_frame[:, number, DELIVERIES], -user.keys["target"]
            if "budget" in user.keys:
                yield a_frame[:, number, ENERGY], user.keys["budget"]
            if "aoi_limit" in user.keys:
                yield signals[:, number, COST], user.keys["aoi_limit"]

    def optimum(self, from_start=False):
        return self.solve([self.mdp(self.users)], from_start)

    def relaxed(self, from_start=False):
        return self.solve([self.mdp([user]) for user in self.users], from_start)

    def solve(self, mdps, from_start=False):
        """Solve the linear program over `mdps`, which hold the config's users in order."""
        blocks, totals, signals, first_user = [], [], [], 0
        for mdp in mdps:
            balance, (columns, users, _) = mdp.leaves - mdp.enters, mdp.signals.shape
            if from_start:
                blocks.append(sparse.block_array([[balance, None], [mdp.leaves, balance]]))
                totals += [0 * mdp.start, mdp.start]
            else:
                blocks.append(sparse.vstack([balance, np.ones((1, columns))]))
                totals += [0 * mdp.start, [1]]
            signals.append(np.zeros((blocks[-1].shape[1], len(self.users), len(SIGNALS))))
            signals[-1][:columns, first_user : first_user + users] = mdp.signals
            first_user += users
        signals = np.concatenate(signals)
        usage, most = zip(*self.limits(signals), strict=True)
        program = self.objective(signals), np.array(usage), most, sparse.block_diag(blocks)
        for tolerance in (1e-9, 1e-7):  # On a slow chain, HiGHS cannot meet the first.
            options = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
            if (result := linprog(*program, np.concatenate(totals), options=options)).success:
                return result.fun
        assert result.status == 2, result.message
        return None
