import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from tests.support import CHEAP, TIGHT, close, spring


def height(t, y, _):
    return y[0]


def constant(t, y, a):
    return a


@pytest.mark.parametrize("options", [{"steps": 1}, {"first_step": 2.0}])
@pytest.mark.parametrize("times", [(0.7, 0.3), (0.3, 0.7)])
def test_the_earlier_of_two_events_in_one_step_stops_it(times, options):
    events = [jm.Event(lambda t, y, _, at=at: t - at) for at in times]
    sol = jm.solve(
        constant, (0, 2), 0.0, 1.0, events=events, ts="steps", method=jm.methods.Midpoint(), **options
    )
    assert sol.success and sol.status == jm.Status.EVENT
    close((sol.t, sol.y, sol.ts, sol.ys), (0.3, 0.3, [0, 0.3], [0, 0.3]), 1e-14)
    close(sol.event_ts[times.index(0.3)], 0.3, 1e-14)
    assert np.isinf(sol.event_ts[times.index(0.7)]).all()


@pytest.mark.parametrize("options", [{"steps": 1}, {}])
def test_several_roots_in_one_step(options):
    events = [jm.Event(height, direction=direction, terminal=False) for direction in (0, 1, -1)]
    for a, b in ((1.0, 2.0), (3.3, 3.301)):
        sol = jm.solve(constant, (0, 10), jm.Jet(a * b, -a - b), 2.0, events=events, **options)
        close([ts[np.isfinite(ts)] for ts in sol.event_ts], [a, b, b, a], 1e-9)
        close(sol.event_ys[0][1][:2], [a - b, b - a], 1e-9)
        assert sol.t == 10 and np.isnan(sol.event_ys[0][0][2:]).all()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_event_that_is_zero_at_the_start(mode):
    def landing(speed, pull):
        sol = jm.solve(constant, (0, jnp.inf), jm.Jet(0.0, speed), pull, events=jm.Event(height), **TIGHT)
        return sol.t, sol.y[1]

    close(landing(6.0, -2.0), (6, -6), 1e-12)
    close(mode(landing, (0, 1))(6.0, -2.0), (1, 3, -1, 0), 1e-10)


def test_second_derivatives_of_a_hit_in_what_the_condition_closes_over():
    def hit(level):
        event = jm.Event(lambda t, y, _: y[0] - level)
        return jm.solve(
            spring, (0, -3), jm.Jet(1.0, 0.0), 1.0, events=event, method=jm.methods.RKN6_4(), rtol=1e-12
        ).t

    close(jax.jit(jax.grad(jax.grad(hit)))(0.5), 0.5 / 0.75**1.5, 1e-6)


@pytest.mark.parametrize("options", [TIGHT, {"steps": 60}, {"method": "stiff", **TIGHT}])
def test_recorded_hits_in_a_batch(options):
    def third_zero(omega):
        events = jm.Event(height, terminal=False, max_hits=8), jm.Event(lambda t, y, _: t - 5)
        sol = jm.solve(spring, (0, 6), jm.Jet(1.0, 0.0), omega, events=events, ts=[1.0, 5.001], **options)
        return sol.event_ts[0][2] + sol.ys[0][0], sol

    omega = np.array([2.0, 3.0])
    slopes, sol = jax.vmap(jax.grad(third_zero, has_aux=True))(omega)
    zeros = (np.arange(8) + 0.5) * np.pi / omega[:, None]
    close(sol.event_ts[0], np.where(zeros < 5, zeros, np.inf), 1e-8)
    close(slopes, -2.5 * np.pi / omega**2 - np.sin(omega), 1e-7)
    assert np.isnan(sol.ys[0][:, 1]).all()


def test_hits_are_never_dropped_in_silence():
    def status(max_hits):
        event = jm.Event(height, terminal=False, max_hits=max_hits)
        return jm.solve(spring, (0, 10), jm.Jet(1.0, 0.0), 1.0, events=event, throw=False).status

    assert (status(3), status(2)) == (jm.Status.SUCCESS, jm.Status.TOO_MANY_HITS)
    with pytest.raises(jm.SolveError, match="condition returned NaN"):
        jm.solve(constant, (0, 2), 1.0, -1.0, events=jm.Event(lambda t, y, _: jnp.sqrt(y) + 1))


def switched(switch, closed, t_span=(0, 2), y0=0.0, **options):
    def f(t, y, _):
        return jnp.where(jnp.where(closed, t <= switch, t < switch), 1.0, 0.0) - y

    return jm.solve(f, t_span, y0, jumps=[5.0, switch, -1.0], **options).y


@pytest.mark.parametrize(
    "options", [CHEAP, {"steps": 60, "method": jm.methods.Tsit5()}, {"method": "stiff", **TIGHT}]
)
def test_a_switched_input(options):
    switch, closed = np.array([1.0, 1.0, 0.77, 0.77]), np.array([False, True, False, True])
    found = jax.vmap(jax.value_and_grad(lambda at, closed: switched(at, closed, **options)))(switch, closed)
    close(found, (np.exp(switch - 2) - np.exp(-2), np.exp(switch - 2)), 1e-8)


def test_jumps_keep_the_order_of_fixed_steps_and_work_backwards():
    end = np.exp(0.77 - 2) - np.exp(-2)
    coarse, fine = (abs(switched(0.77, True, method=jm.methods.RK4(), steps=n) - end) for n in (40, 80))
    assert abs(np.log2(coarse / fine) - 4) < 0.2
    close(switched(0.77, True, (2, 0), end, **TIGHT), 0, 1e-9)


def test_a_jump_at_either_end_is_seen_from_inside():
    close(switched(0.0, True, y0=1.0, steps=10), np.exp(-2), 1e-10)
    close(switched(2.0, False, steps=10), 1 - np.exp(-2), 1e-10)


def test_a_condition_that_oscillates_faster_than_the_solution():
    event = jm.Event(lambda t, y, _: jnp.sin(y), terminal=0)
    hits = jm.solve(constant, (0, 100.2), 0.0, 2 * np.pi, events=event, method=jm.methods.Tsit5()).event_ts[0]
    close(hits[np.isfinite(hits)], np.arange(1, 201) / 2, 1e-12)


def test_hits_after_the_stop_and_unused_slots_do_no_harm():
    def first_hit(centre):
        ring = jm.Event(
            lambda t, y, c: jnp.sin(2 * jnp.pi * jnp.linalg.norm(y - c)) - 0.5, terminal=False, max_hits=2
        )
        events = [ring, jm.Event(lambda t, y, _: t - 0.5)]
        options = {"method": jm.methods.Midpoint(), "steps": 1, "events": events}
        return jm.solve(lambda t, y, _: jnp.ones(2), (0, 1), jnp.zeros(2), centre, **options).event_ts[0][0]

    close(jax.value_and_grad(first_hit)(jnp.zeros(2)), (1 / 12 / 2**0.5, [0.5, 0.5]), 1e-12)


def test_an_event_that_never_comes():
    with pytest.raises(jm.SolveError, match="no terminal event"):
        jm.solve(
            constant, (0, np.inf), 1.0, 0.0, events=jm.Event(lambda t, y, _: y), method=jm.methods.Tsit5()
        )
