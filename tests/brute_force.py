"""The model once more, state by state in plain Python, sharing no code with the package."""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def _law(given):
    return given if isinstance(given, dict) else {given: 1.0}


class Model:
    """A state is (slots left, each user's age or queue, each user's last
    channel), in config order."""

    def __init__(self, config):
        self.names, self.users = zip(*config["users"].items(), strict=True)
        self.lengths, self.max_age = _law(config["frame_length"]), config["max_age"]
        self.aoi = [i for i, user in enumerate(self.users) if user["kind"] == "aoi"]
        self.deadline = [i for i in range(len(self.users)) if i not in self.aoi]

    def chance(self, user, was_good):
        channel = self.users[user]["channel"]
        return channel.get("p", channel.get("p11" if was_good else "p01"))

    def long_run(self, user):
        change = 1 - self.chance(user, 1) + self.chance(user, 0)
        return self.chance(user, 0) / change if change else 1.0

    def age_cost(self, levels):
        return sum(self.users[i].get("weight", 1) * levels[i] for i in self.aoi)

    def choices(self, levels):
        return [j for j in self.deadline if levels[j] > 0] + self.aoi or [None]

    def after(self, levels, picked, good):
        new = []
        for user, level in enumerate(levels):
            served = user == picked and good[user]
            new.append(
                level - served
                if user in self.deadline
                else 1
                if served
                else min(level + 1, self.max_age)
            )
        return tuple(new)

    def outcomes(self, levels, last, picked):
        for good in itertools.product((0, 1), repeat=len(levels)):
            chances = [self.chance(user, was) for user, was in enumerate(last)]
            chance = math.prod(p if now else 1 - p for p, now in zip(chances, good, strict=True))
            if chance:
                yield chance, self.after(levels, picked, good), good

    def frame_starts(self, levels):
        laws = [self.lengths.items()] + [
            _law(self.users[j]["packets"]).items() for j in self.deadline
        ]
        for drawn in itertools.product(*laws):
            queues = {j: count for j, (count, _) in zip(self.deadline, drawn[1:], strict=True)}
            new = tuple(queues.get(user, level) for user, level in enumerate(levels))
            yield math.prod(chance for _, chance in drawn), drawn[0][0], new

    def frame_costs(self, V, Z, discount=1.0):
        """A function from a state to the cost of each pick there."""

        @functools.cache
        def costs(left, levels, last):
            found = {}
            for picked in self.choices(levels):
                found[picked] = 0.0
                for chance, new, good in self.outcomes(levels, last, picked):
                    later = min(costs(left - 1, new, good).values()) if left > 1 else 0
                    earned = sum(Z[self.names[j]] * (levels[j] - new[j]) for j in self.deadline)
                    found[picked] += chance * (V * self.age_cost(new) - earned + discount * later)
            return found

        return costs

    def _occupation_program(self):
        """Flow balance over (state, pick) visits per frame, on the states that a run can reach."""
        pending = [
            (left, levels, last)
            for _, left, levels in self.frame_starts((1,) * len(self.users))
            for last in itertools.product((0, 1), repeat=len(self.users))
            if all(
                (self.long_run(u) if good else 1 - self.long_run(u)) > 0
                for u, good in enumerate(last)
            )
        ]
        index, flow, age, delivered, ends = (
            {state: i for i, state in enumerate(pending)},
            [],
            [],
            [],
            [],
        )
        while pending:
            left, levels, last = state = pending.pop()
            for picked in self.choices(levels):
                flow.append((index[state], len(age), 1.0))
                for chance, new, good in self.outcomes(levels, last, picked):
                    for also, *rest in (
                        [(1.0, left - 1, new)] if left > 1 else self.frame_starts(new)
                    ):
                        if (following := (*rest, good)) not in index:
                            index[following] = len(index)
                            pending.append(following)
                        flow.append((index[following], len(age), -chance * also))
                age.append(self.age_cost(levels))
                delivered.append([self.chance(j, last[j]) * (picked == j) for j in self.deadline])
                ends.append(float(left == 1))
        rows, columns, values = zip(*flow, strict=True)
        equalities = sparse.vstack(
            [sparse.coo_array((values, (rows, columns))), sparse.coo_array([ends])]
        )
        return equalities, np.append(np.zeros(len(index)), 1), np.array(age), np.array(delivered).T

    def optimal_aoi(self):
        equalities, totals, age, delivered = self._occupation_program()
        targets = np.array([self.users[j]["target"] for j in self.deadline])
        result = linprog(age, -delivered, -targets, equalities, totals)
        mean_length = sum(length * chance for length, chance in self.lengths.items())
        return result.fun / mean_length / len(self.aoi) if result.success else None

    def headroom(self):
        equalities, totals, age, delivered = self._occupation_program()
        targets = [[self.users[j]["target"]] for j in self.deadline]
        padded = sparse.hstack([equalities, np.zeros((len(totals), 1))])
        return -linprog(
            np.append(0 * age, -1),
            np.hstack([-delivered, targets]),
            np.zeros(len(targets)),
            padded,
            totals,
        ).fun

    def psdpp(self, V, frames, uniform):
        """One run in exact arithmetic. `uniform(what, frame, user)` gives its draws."""

        def drawn(law, coin):
            return next(
                count
                for count in sorted(law)
                if coin < sum(p for other, p in law.items() if other <= count)
            )

        exact = lambda number: Fraction(str(number))  # noqa: E731
        mean_length = sum(length * exact(chance) for length, chance in self.lengths.items())
        levels, Z, history = (1,) * len(self.users), dict.fromkeys(self.deadline, 0), []
        last = [uniform("first", 0, user) < self.long_run(user) for user in range(len(levels))]
        for frame in range(frames):
            queues = {
                j: drawn(_law(self.users[j]["packets"]), uniform("packets", frame, j)) for j in Z
            }
            levels = tuple(queues.get(user, level) for user, level in enumerate(levels))
            for slot in range(drawn(self.lengths, uniform("length", frame, None))):

                def score(user, levels=levels, last=last):
                    if user is None:
                        return 0
                    weight = exact(self.users[user].get("weight", 1))
                    gain = (
                        Z[user]
                        if user in Z
                        else exact(V) * weight * (min(levels[user] + 1, self.max_age) - 1)
                    )
                    return gain * exact(self.chance(user, last[user]))

                picked = max(self.choices(levels), key=score)
                last = [
                    uniform(slot, frame, user) < self.chance(user, was)
                    for user, was in enumerate(last)
                ]
                history.append((slot, levels, dict(Z), picked, picked is not None and last[picked]))
                new = self.after(levels, picked, last)
                for j in Z:
                    Z[j] = (
                        max(Z[j] - (levels[j] - new[j]), 0)
                        + exact(self.users[j]["target"]) / mean_length
                    )
                levels = new
        return history
