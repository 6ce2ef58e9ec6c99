"""The model once more, state by state in plain Python, sharing no code with the package."""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog


def _law(given):
    return given if isinstance(given, dict) else {given: 1.0}


def _exact(number):
    return Fraction(f"{number:.12g}")


def _drawn(chances, coin):
    """The first key at which the running sum of the chances passes a coin."""
    totals = itertools.accumulate(chances.values())
    return next(key for key, total in zip(chances, totals, strict=True) if coin < total)


class Model:
    """A state is (slots left, each user's level, each user's channel as seen), in config order.

    A level is a queue, or an AoI user's age with how long its update has waited (None without one).
    """

    def __init__(self, config):
        self.names, self.users = zip(*config["users"].items(), strict=True)
        self.lengths, self.max_age = _law(config["frame_length"]), config["max_age"]
        self.mean_length = sum(length * chance for length, chance in self.lengths.items())
        self.transmissions = config.get("transmissions", 1)
        self.sees_current = config.get("knowledge") == "current"
        self.aoi = [i for i, user in enumerate(self.users) if user["kind"] == "aoi"]
        self.deadline = [i for i in range(len(self.users)) if i not in self.aoi]
        self.limits = [
            (key, user)
            for key in ("target", "budget")
            for user in self.deadline + self.aoi
            if key in self.users[user]
        ]
        self.first_levels = tuple((1, 0) if i in self.aoi else 1 for i in range(len(self.users)))

    def chain(self, user):
        own = self.users[user]["channel"]
        good = [own.get("p", own.get(key)) for key in ("p01", "p11")]
        return own.get("transition") or [[1 - p, p] for p in good], own.get("success", [0, 1])

    def link(self, user, seen):
        """The chance of each (success, state seen next), best first."""
        rows, success = self.chain(user)
        found = {}
        for works, state in itertools.product((True, False), reversed(range(len(rows)))):
            met = success[seen if self.sees_current else state]
            found[works, state] = rows[seen][state] * (met if works else 1 - met)
        return found

    def chance(self, user, seen):
        return sum(chance for (works, _), chance in self.link(user, seen).items() if works)

    def long_run(self, user):
        rows, _ = self.chain(user)
        laws = linalg.null_space(np.transpose(rows) - np.eye(len(rows)), 1e-12)
        if laws.shape[1] > 1:
            return self.users[user]["channel"].get("start", [0, 1])
        return laws[:, 0] / laws.sum()

    def cost(self, user, age):
        cost = self.users[user].get("cost", "linear")
        form, value = (cost, None) if isinstance(cost, str) else next(iter(cost.items()))
        forms = {
            "linear": lambda: age,
            "log": lambda: math.log(age),
            "power": lambda: age**value,
            "exponential": lambda: value**age,
            "above": lambda: int(age > value),
            "table": lambda: value[min(age, len(value)) - 1],
        }
        return self.users[user].get("weight", 1) * forms[form]()

    def age_cost(self, levels):
        return sum(self.cost(user, levels[user][0]) for user in self.aoi)

    def ready(self, levels):
        waiting = [j for j in self.deadline if levels[j] > 0]
        return waiting + [i for i in self.aoi if levels[i][1] is not None]

    def choices(self, levels):
        """The sets that may be picked, with those first that win a tie."""
        ready, most = self.ready(levels), self.transmissions
        owed = {user for user in ready if "budget" not in self.users[user]}
        sets = (own for size in range(most, -1, -1) for own in itertools.combinations(ready, size))
        allowed = [own for own in sets if len(own) == most or owed <= set(own)]
        return sorted(allowed, key=lambda own: sum("budget" in self.users[user] for user in own))

    def after(self, user, level, served, arrives):
        if user in self.deadline:
            return level - served
        age, waited = level
        age = min((waited if served else age) + 1, self.max_age)
        if arrives:
            return age, 0
        kept = not served and waited is not None and self.users[user].get("buffer") != "none"
        return age, min(waited + 1, self.max_age - 1) if kept else None

    @functools.cache  # noqa: B019
    def own_outcomes(self, user, level, seen, picked):
        found, rate = {}, self.users[user].get("arrival", 1)
        forgets = "p" in self.users[user]["channel"] and not self.sees_current
        for (works, state), chance in self.link(user, seen).items():
            for arrives, also in ((True, rate), (False, 1 - rate)):
                if chance * also:
                    key = self.after(user, level, picked and works, arrives), state * (not forgets)
                    found[key] = found.get(key, 0) + chance * also
        return list(found.items())

    def outcomes(self, levels, last, picked):
        each = (self.own_outcomes(n, levels[n], last[n], n in picked) for n in range(len(levels)))
        for joint in itertools.product(*each):
            keys, chances = zip(*joint, strict=True)
            yield math.prod(chances), *zip(*keys, strict=True)

    def usage(self, last, picked):
        """Expected, for each limit. A budget's is negated."""
        return [
            (user in picked) * (self.chance(user, last[user]) if key == "target" else -1)
            for key, user in self.limits
        ]

    def frame_starts(self, levels):
        laws = [self.lengths.items()]
        laws += [_law(self.users[j]["packets"]).items() for j in self.deadline]
        for drawn in itertools.product(*laws):
            queues = {j: count for j, (count, _) in zip(self.deadline, drawn[1:], strict=True)}
            new = tuple(queues.get(user, level) for user, level in enumerate(levels))
            yield math.prod(chance for _, chance in drawn), drawn[0][0], new

    def frame_costs(self, V, Z, discount=1.0):
        """A function from a state to the cost of each pick there. `Z` has each limit's queue."""

        @functools.cache
        def costs(left, levels, last):
            found = {}
            for picked in self.choices(levels):
                found[picked] = -np.dot(Z, self.usage(last, picked))
                for chance, new, seen in self.outcomes(levels, last, picked):
                    later = min(costs(left - 1, new, seen).values()) if left > 1 else 0
                    found[picked] += chance * (V * self.age_cost(new) + discount * later)
            return found

        return costs

    def _occupation_program(self):
        """Flow balance over (state, pick) visits per frame, on the states that a run can reach."""
        possible = [
            np.flatnonzero(np.array(self.long_run(n)) > 1e-12) for n in range(len(self.users))
        ]
        pending = [
            (left, levels, last)
            for _, left, levels in self.frame_starts(self.first_levels)
            for last in itertools.product(*(own.tolist() for own in possible))
        ]
        index, flow, age, used, ends = {state: i for i, state in enumerate(pending)}, [], [], [], []
        while pending:
            left, levels, last = state = pending.pop()
            for picked in self.choices(levels):
                flow.append((index[state], len(age), 1.0))
                for chance, new, seen in self.outcomes(levels, last, picked):
                    onward = [(1.0, left - 1, new)] if left > 1 else self.frame_starts(new)
                    for also, *rest in onward:
                        if (following := (*rest, seen)) not in index:
                            index[following] = len(index)
                            pending.append(following)
                        flow.append((index[following], len(age), -chance * also))
                age.append(self.age_cost(levels))
                used.append(self.usage(last, picked))
                ends.append(left)
        rows, columns, values = zip(*flow, strict=True)
        balance = sparse.coo_array((values, (rows, columns)))
        self.slots_left = np.array(ends)
        equalities = sparse.vstack([balance, sparse.coo_array([1.0 * (self.slots_left == 1)])])
        return equalities, np.append(np.zeros(len(index)), 1), np.array(age), np.array(used).T

    def bounds(self, key):
        return np.array([self.users[user][own] * (own == key) for own, user in self.limits])

    def optimal_aoi(self):
        equalities, totals, age, used = self._occupation_program()
        most = self.bounds("budget") - self.bounds("target")
        for tolerance in (1e-9, 1e-7):  # on a slow chain, HiGHS cannot meet the first
            tight = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
            if (result := linprog(age, -used, most, equalities, totals, options=tight)).success:
                break
        assert result.status in (0, 2), result.message
        return result.fun / self.mean_length / len(self.aoi) if result.success else None

    def headroom(self):
        equalities, totals, age, used = self._occupation_program()
        padded = sparse.hstack([equalities, np.zeros((len(totals), 1))])
        rows = np.hstack([-used, self.bounds("target")[:, None]])
        return -linprog(np.append(0 * age, -1), rows, self.bounds("budget"), padded, totals).fun

    def psdpp(self, V, frames, uniform):
        """One run in exact arithmetic. `uniform(what, frame, user)` gives its draws."""
        users, Z, history = range(len(self.users)), dict.fromkeys(self.limits, 0), []

        def arrives(what, frame, user):
            return uniform(what, frame, user) < self.users[user].get("arrival", 1)

        def score(user):
            gain = Z.get(("target", user), 0)
            if user in self.aoi:
                ages = (self.after(user, levels[user], served, False)[0] for served in (0, 1))
                unserved, served = (_exact(self.cost(user, age)) for age in ages)
                gain += _exact(V) * (unserved - served)
            return gain * _exact(self.chance(user, last[user])) - Z.get(("budget", user), 0)

        levels = [(1, 0 if arrives("first update", 0, user) else None) for user in users]
        best_first = [dict(reversed(list(enumerate(self.long_run(user))))) for user in users]
        last = [_drawn(best_first[user], uniform("first", 0, user)) for user in users]
        for frame in range(frames):
            for j in self.deadline:
                levels[j] = _drawn(_law(self.users[j]["packets"]), uniform("packets", frame, j))
            for slot in range(_drawn(self.lengths, uniform("length", frame, None))):
                willing = [n for n in self.ready(levels) if ("budget", n) not in Z or score(n) > 0]
                picked = sorted(willing, key=score, reverse=True)[: self.transmissions]
                drawn = [_drawn(self.link(n, last[n]), uniform(slot, frame, n)) for n in users]
                served = [user for user in picked if drawn[user][0]]
                history.append((slot, list(levels), dict(Z), picked, served))
                for n in users:
                    levels[n] = self.after(n, levels[n], n in served, arrives(-1 - slot, frame, n))
                    last[n] = drawn[n][1]
                for key, user in Z:
                    rate = _exact(self.users[user][key]) / _exact(self.mean_length)
                    drain, gain = (
                        (user in served, rate) if key == "target" else (rate, user in picked)
                    )
                    Z[key, user] = max(Z[key, user] - drain, 0) + gain
        return history
