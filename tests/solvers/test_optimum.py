"""The exact optimum, its frontier and the feasibility tests, in the basic model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aoi_jax
from aoi_jax.solvers.bound.closed_form import closed_form_bound
from aoi_jax.solvers.feasibility import verdict, workload
from aoi_jax.solvers.optimum import constrained
from tests.brute_force import Model
from tests.checks import assert_bounded
from tests.systems import (
    FOUR_USERS,
    RANDOM_TRAFFIC,
    THREE_USERS,
    TINY_SYSTEMS,
    aoi,
    assert_agrees,
    config,
    deadline,
    paper,
    slow,
    small,
    system_of,
    table_of,
)

probabilities = st.integers(5, 95).map(lambda percent: percent / 100)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (paper(), 2.517600),
        (paper(target=0), 1.238095),
        (paper(target=6), 1.588095),
        (paper(target=9), 1.871716),
        (paper(target=14), 3.709557),
        (paper(p11=0.7), 7.81207),
        (paper(p11=1), 1.8),
        (config(20, 20, aoi(0.8), deadline(15, 12, 0.8)), 3.05),
        pytest.param(THREE_USERS, 4.97981, marks=pytest.mark.slow),
        pytest.param(FOUR_USERS, 5.45310, marks=pytest.mark.slow),
        (config(1, 60, aoi(0.9), aoi(0.5)), 2.35085),
    ],
)
def test_reference_optima(system, expected):
    assert_bounded(aoi_jax.optimum(system), expected, 5e-6)


def test_the_price_of_the_target():
    optimum = aoi_jax.optimum(paper())
    assert optimum["price"].item() == pytest.approx(0.33936, abs=1e-5)
    assert optimum["backlog_per_v"].item() == pytest.approx(6.787, abs=1e-3)


@given(
    p=st.lists(probabilities, min_size=4, max_size=4),
    load=st.sampled_from([0, 0.3, 0.8, 0.99]),
    is_random=st.booleans(),
)
def test_one_target_against_a_linear_program(p, load, is_random):
    length, packets = ({2: 0.3, 4: 0.7}, {0: 0.2, 1: 0.3, 3: 0.5}) if is_random else (3, 2)
    largest = Model(config(length, 1, deadline(packets, 1, *p[2:]))).headroom()
    system = config(
        length, 4 if is_random else 3, aoi(*p[:2]), deadline(packets, load * largest, *p[2:])
    )
    assert workload.capacity_alone(system_of(system)) == pytest.approx(largest, rel=1e-7)
    assert_bounded(aoi_jax.optimum(system), Model(system).optimal_aoi(), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_two_targets_against_a_linear_program(seed):
    p = np.random.default_rng(seed).uniform(0.2, 0.95, 6).round(2).tolist()

    def two_users(scale):
        return deadline(2, 0.6 * scale, p[0]), deadline(1, 0.3 * scale, p[1], p[2])

    largest = Model(config(3, 1, *two_users(1))).headroom()
    headroom = verdict.headroom(system_of(config(3, 1, *two_users(1))), precise=True)
    assert headroom == pytest.approx((largest, largest), rel=1e-7)
    for scale, infeasible in ((0.9999, False), (1.0001, True)):
        near_edge = system_of(config(3, 1, *two_users(largest * scale)))
        assert verdict.headroom(near_edge).infeasible == infeasible
    first, second = two_users(largest * [0.5, 0.8, 0.95, 0.999, 0.7][seed])
    system = config(3, 3, aoi(p[3], weight=1.5), first, aoi(p[4], p[5]), second)
    expected = Model(system).optimal_aoi()
    assert_bounded(aoi_jax.optimum(system), expected, 1e-6)
    assert closed_form_bound(system_of(system)) <= expected


@pytest.mark.parametrize("chain", [(1, 1), (1, 0.6), (1, 0), (0, 1), (0.5, 0)])
@pytest.mark.parametrize("load", [0, 0.65, 1])
def test_deterministic_and_periodic_channels(chain, load):
    largest = workload.capacity_alone(system_of(config(3, 1, deadline(2, 0, *chain)))).item()
    system = config(3, 3, aoi(1, 1), deadline(2, load * largest, *chain))
    assert_bounded(aoi_jax.optimum(system), Model(system).optimal_aoi(), 1e-6)


def test_two_periodic_channels_are_in_step_half_of_the_time():
    """Out of step, each user sends in all of its good slots, and the mean age is 1.5.

    In step, the video needs all the good slots, and the sensor's age stays at its cap of 20.
    """
    optimum = aoi_jax.optimum(paper(users={"sensor": aoi(0, 1), "video": deadline(15, 10, 0, 1)}))
    assert_bounded(optimum, (1.5 + 20) / 2, 1e-9)


def test_the_edge_of_the_papers_region_is_the_run_at_v_0():
    edge = workload.capacity_alone(system_of(paper())).item()
    assert edge == pytest.approx(14.775750, abs=1e-6)
    assert_bounded(aoi_jax.optimum(paper(target=edge)), 11.038, 4 * 0.002)
    with pytest.raises(aoi_jax.InputError, match=r"infeasible.*video 14\.7757"):
        aoi_jax.optimum(paper(target=edge * (1 + 1e-7)))


@pytest.mark.slow
def test_an_optimum_that_did_not_converge_is_not_reported(monkeypatch):
    monkeypatch.setattr(constrained, "MAX_ROUNDS_PER_CONSTRAINT", 2)
    system = paper(target=12.345)
    with pytest.raises(aoi_jax.RunError, match="did not converge"):
        aoi_jax.optimum(system)
    with pytest.warns(aoi_jax.SweepWarning, match="did not converge"):
        row = table_of(
            system | {"optimum": True, "policies": ["psdpp"], "slots": 20, "replicas": 1}
        ).iloc[0]
    assert np.isnan(row["aoi_optimal"])
    assert np.isnan(row["gap"])


@pytest.mark.parametrize(
    "system",
    [
        paper(),
        slow(TINY_SYSTEMS[1]),
        RANDOM_TRAFFIC,
        config(3, 3, aoi(1, 1), deadline(2, 1.3, 1, 1)),
    ],
)
def test_the_optimal_policy_attains_the_optimum(system):
    optimum = aoi_jax.optimum(system)
    results = aoi_jax.run(system | {"policies": ["optimal"], "slots": 300_000})
    assert_agrees(results["aoi"], optimum["aoi"].item())
    for user in optimum["deadline_user"].values:
        of_user = optimum.sel(deadline_user=user)
        if of_user["price"] > 0:  # The target binds, so it is met exactly.
            throughput = results["throughput"].sel(deadline_user=user)
            assert_agrees(throughput, of_user["throughput"].item())
    total = optimum["policy"].sum("user", min_count=1)
    np.testing.assert_allclose(total.values[total.notnull()], 1)


@pytest.mark.slow
def test_an_optimum_that_mixes_cycles_which_never_meet():
    system = config(2, 9, aoi(1.0), deadline(2, 1.9, 1.0))
    optimum = aoi_jax.optimum(system)
    assert not optimum["policy_is_stationary"]
    assert_bounded(optimum, Model(system).optimal_aoi(), 1e-6)
    results = aoi_jax.run(system | {"policies": ["optimal"]})
    assert_agrees(results["aoi"], optimum["aoi"].item())
    assert_agrees(results["throughput"], 1.9)
    # A replica that stayed in one cycle would be 0.1 off.
    assert results["throughput"].std() < 0.03


def test_the_frontier():
    curve = aoi_jax.frontier(paper(), points=12)
    throughput = curve["throughput"].values.ravel()
    optima = curve["aoi"].values
    assert (throughput[0], throughput[-1]) == pytest.approx((0, 14.775750), abs=1e-6)
    assert optima[0] == pytest.approx(1.238095, abs=1e-6)
    slopes = np.diff(optima) / np.diff(throughput)
    assert (np.diff(slopes) > -1e-5).all()  # The curve is convex.
    solved_alone = aoi_jax.optimum(paper(target=throughput[5]))["aoi"].item()
    assert optima[5] == pytest.approx(solved_alone, rel=1e-5)


def test_one_solve_serves_every_v(monkeypatch):
    cold_starts = []
    solve_all = constrained.solve_all

    def spy(problems, *arguments):
        cold_starts.extend(not problem.known for problem in problems)
        return solve_all(problems, *arguments)

    monkeypatch.setattr(constrained, "solve_all", spy)
    constrained.solutions.clear()
    aoi_jax.run(small(optimum=True, sweep={"V": [1, 2, 3, 4]}))
    assert sum(cold_starts) == 1


def test_throughput_that_noise_puts_beyond_the_edge():
    results = aoi_jax.run(small(V=0, optimum=True, sweep={"seed": list(range(6))}))
    edge = workload.capacity_alone(system_of(small()))
    assert (results["throughput"].mean("replica") > edge).any()
    assert np.isfinite(results["gap"]).all()


def test_several_targets_that_are_infeasible_only_together():
    system = config(
        3, 1, deadline(1, 0.8, 0.5), deadline(3, 1.3, 0.7, 0.4), policies=["psdpp"], slots=30
    )
    with pytest.warns(aoi_jax.SweepWarning, match=f"reach {Model(system).headroom():.4%}"):
        assert aoi_jax.run(system)["status"].item() == "infeasible"


@given(p=st.lists(probabilities, min_size=3, max_size=3), share=probabilities)
def test_the_workload_condition_is_necessary(p, share):
    system = config(
        {2: 0.5, 3: 0.5}, 1, deadline({0: 0.5, 2: 0.5}, share, p[0]), deadline(1, 0.5, p[1], p[2])
    )
    assert workload.workload_bound(system_of(system)) >= Model(system).headroom() * (1 - 1e-7)


def test_the_workload_condition_is_exact_for_single_packets_on_bernoulli_channels():
    system = config(4, 1, deadline(1, 0.9, 0.6), deadline(1, 0.5, 0.3), deadline(1, 0.7, 0.8))
    assert workload.workload_bound(system_of(system)) == pytest.approx(
        Model(system).headroom(), rel=1e-7
    )


@pytest.mark.slow
def test_a_system_too_large_for_exact_answers(capsys):
    users = aoi(0.9, count=20), deadline(1, 0.1, 0.5, count=30)
    system = config(
        10, 400, *users, policies=["whittle"], V=0.001, slots=200, replicas=2, optimum=True
    )
    rows = table_of(system | {"sweep": {"users.b.target": [0.1, 0.166, 0.168]}}, progress=True)
    assert "too large" in capsys.readouterr().err
    # The deadline users need 30 q / 0.5 of the 10 slots, so q can be at most 1/6.
    assert (rows["status"] == "infeasible").tolist() == [False, False, True]
    assert rows["aoi_optimal"].isna().all()
    assert rows["aoi_lower_bound"][0] == pytest.approx((20 / 0.9 / 0.4 + 1) / 2, rel=1e-3)
    assert np.isnan(rows["aoi_lower_bound"][2])


def test_the_lower_bound_is_kadotas_or_better():
    weights = np.array([1, 2, 3.0])
    success = np.array([0.2, 0.5, 0.1])
    kadota = np.sqrt(weights / success).sum() ** 2 / 6 + weights.sum() / 6
    users = [aoi(p, weight=weight) for p, weight in zip(success, weights, strict=True)]
    assert kadota <= closed_form_bound(system_of(config(1, 5000, *users))) <= kadota * 1.002
    assert closed_form_bound(system_of(config(1, 2, *users))) <= 2 * weights.mean()
