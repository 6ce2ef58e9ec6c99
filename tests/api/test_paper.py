"""The paper's experiments at full size, compared with values from separate float64 programs."""

import numpy as np
import pytest

import aoi_jax
from tests.systems import FOUR_USERS, THREE_USERS, assert_agrees, paper

# For each policy and V: the AoI, the throughput and the mean Z.
V_SWEEP_REPLICAS = 256
V_SWEEP_REFERENCES = {
    "pfdpp": {
        0: (11.038, 14.7758, 1.454),
        1: (2.5708, 11.9997, 7.31),
        5: (2.5352, 11.9987, 33.74),
        10: (2.5333, 11.9973, 67.38),
        100: (2.5260, 11.9729, 673.8),
    },
    "psdpp": {
        0: (11.038, 14.7758, 1.454),
        1: (2.6771, 11.9999, 3.56),
        5: (2.5531, 11.9994, 16.07),
        10: (2.5425, 11.9987, 31.53),
        100: (2.5410, 11.9879, 302.5),
    },
}
# For each policy and p11 of the paper's Fig. 5: the AoI and the throughput.
FIG5_REPLICAS = 128
FIG5_REFERENCES = {
    "pfdpp": {0.7: (5.972, 11.3624), 0.9: (2.5189, 11.9457), 1.0: (1.7971, 11.976)},
    "psdpp": {0.7: (7.676, 11.8864), 0.9: (2.5380, 11.9759), 1.0: (1.7983, 11.984)},
}
P11 = "users.*.channel.p11"


def assert_matches(samples, reference, reference_replicas):
    """Allow for the reference's own standard error, and for the rounding of its last digit."""
    decimals = len(str(reference).partition(".")[2])
    rounding = 0.5 * 10.0**-decimals
    reference_error = float(samples.std()) / np.sqrt(reference_replicas)
    # `assert_agrees` allows four times the error that it is scenario.
    assert_agrees(samples, reference, reference_error + rounding / 4)


@pytest.fixture(scope="module")
def v_sweep():
    return aoi_jax.run(paper(sweep={"V": [0, 1, 5, 10, 100]}))


@pytest.fixture(scope="module")
def fig5():
    return aoi_jax.run("fig5")


@pytest.mark.parametrize("policy", V_SWEEP_REFERENCES)
def test_the_sweep_over_v_matches_the_references(v_sweep, policy):
    for V, references in V_SWEEP_REFERENCES[policy].items():
        for name, reference in zip(("aoi", "throughput", "backlog"), references, strict=True):
            assert_matches(v_sweep[name].sel(V=V, policy=policy), reference, V_SWEEP_REPLICAS)


def test_fig2_aoi_flattens_and_convergence_slows(v_sweep):
    pfdpp = v_sweep.sel(policy="pfdpp")
    aoi = pfdpp["aoi"].mean("replica")
    assert abs(aoi.sel(V=5) / aoi.sel(V=100) - 1) < 0.005
    assert abs(pfdpp["aoi"].isel(replica=0) / aoi - 1).max() < 0.01
    is_near_target = pfdpp["running_throughput"] > 0.99 * 12
    time_to_target = pfdpp["time"].where(is_near_target).min("checkpoint").values.ravel()
    assert (np.diff(time_to_target) > 0).all()


def test_fig3_only_v_0_reaches_the_cap(v_sweep):
    shares = v_sweep["age_histogram"].sel(policy="pfdpp", aoi_user="sensor")
    assert shares.sel(V=0, age=20) > 0.1
    assert (shares.sel(V=[5, 10, 100], age=20) < 1e-4).all()
    assert (shares.sel(V=[5, 10, 100], age=slice(1, 5)).sum("age") > 0.95).all()


def test_fig4_v_0_gives_the_first_slots_to_video(v_sweep):
    shares = v_sweep["schedule_share"].sel(policy="pfdpp")
    assert (shares.sel(V=0, user="video", slot=slice(0, 14)) == 1).all()
    assert (shares.sel(V=0, user="sensor", slot=slice(15, 19)) > 0).all()
    assert (shares.sel(V=5, user="sensor", slot=slice(0, 17)) > 0.15).all()
    np.testing.assert_allclose(shares.sum("user"), 1)


@pytest.mark.slow
@pytest.mark.parametrize("policy", FIG5_REFERENCES)
def test_fig5_matches_the_references(fig5, policy):
    for p11, references in FIG5_REFERENCES[policy].items():
        for name, reference in zip(("aoi_time_average", "throughput"), references, strict=True):
            assert_matches(fig5[name].sel({P11: p11, "policy": policy}), reference, FIG5_REPLICAS)


@pytest.mark.slow
def test_fig5_status_and_optimum(fig5):
    assert fig5["status"].sel(policy="pfdpp").values[[0, 1, 2, 4, 5]].tolist() == [
        "infeasible",
        "infeasible",
        "unmet",
        "ok",
        "ok",
    ]
    np.testing.assert_allclose(fig5["target_limit"][:2, 0], [10.896795, 11.928915], atol=1e-6)
    np.testing.assert_allclose(
        fig5["aoi_optimal"][[0, 1, 2, 4, 5]], [np.nan, np.nan, 7.81207, 2.51760, 1.8], atol=1e-5
    )


@pytest.mark.slow
def test_fig5_gap_is_positive_even_where_missing_the_target_lowers_the_aoi(fig5):
    point = fig5.sel({P11: 0.7})
    assert point["aoi"].sel(policy="pfdpp").mean() < point["aoi_optimal"]
    for policy, reference_gap in (("pfdpp", 0.085), ("psdpp", 0.060)):
        aoi = point["aoi"].sel(policy=policy)
        # The results hold only the mean gap, so give it the spread of the replicas' AoI.
        gap_by_replica = (1 + point["gap"].sel(policy=policy)) * aoi / aoi.mean() - 1
        assert_matches(gap_by_replica, reference_gap, FIG5_REPLICAS)


@pytest.mark.slow
def test_lookahead_closes_the_gap():
    results = aoi_jax.run(
        paper(V=20, policies=["lookahead"], optimum=True, sweep={P11: [0.9, 0.7]})
    )
    assert (results["status"] == "ok").all()
    assert (results["gap"].values.ravel() < [0.002, 0.015]).all()


def test_theorem2_holds_and_uses_the_stated_constants(v_sweep):
    for V in (1, 5, 100):
        bounds = aoi_jax.theorem2(paper(), V=V)
        # The optimum is 2.5176, and the largest feasible target exceeds q by 2.77575.
        assert (bounds.B, bounds.slack) == pytest.approx((193.6, 2.77575 / 20))
        assert bounds.aoi == pytest.approx(2.5176 + 193.6 / (20 * V))
        assert bounds.backlog == pytest.approx((193.6 + V * 20 * 2.5176) / 2.77575, rel=1e-5)
        pfdpp = v_sweep.sel(V=V, policy="pfdpp")
        assert pfdpp["aoi"].mean() < bounds.aoi
        assert pfdpp["backlog_trace"].max() < bounds.backlog


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "reference"), [(THREE_USERS, 5.022), (FOUR_USERS, 5.642)])
def test_psdpp_with_more_users(scenario, reference):
    assert_matches(
        aoi_jax.run(scenario | {"policies": ["psdpp"]})["aoi"], reference, reference_replicas=32
    )
