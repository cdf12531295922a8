"""A call runs the program of what f computes now, and compiles only if that is new."""

import gc
import weakref
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir

import jaxmork as jm
from jaxmork.tracing import static
from tests.support import close

EULER = {"method": jm.methods.Euler(), "steps": 1}


def slope(f, args=None, y0=0.0):
    """One Euler step of size 1 from 0 is the value of f."""
    return jm.solve(f, (0, 1), y0, args, **EULER).y


class Settings:
    def __init__(self):
        self.power, self.negate, self.terms, self.table = 1, False, [1.0], np.ones(3)


def test_a_changed_object_in_args():
    def f(t, y, s):
        return (-1 if s.negate else 1) * 2.0**s.power * sum(s.terms) * jnp.asarray(s.table).sum()

    settings = Settings()
    found = [slope(f, settings)]
    for change in ({"power": 2}, {"negate": True}):
        vars(settings).update(change)
        found.append(slope(f, settings))
    settings.terms.append(2.0)
    found.append(slope(f, settings))
    settings.table[0] = 2.0
    close([*found, slope(f, settings)], [6, 12, -12, -36, -48], 1e-15)


MODEL = eqx.nn.Linear("scalar", "scalar", key=jax.random.key(0))


def test_a_global_model_that_is_rebound(monkeypatch, builds):
    def f(t, y, _):
        return MODEL(y)

    first = slope(f)
    close(first, MODEL.bias, 1e-15)
    monkeypatch.setitem(globals(), "MODEL", eqx.tree_at(lambda m: m.bias, MODEL, MODEL.bias + 1))
    close(slope(f), first + 1, 1e-15)
    assert len(builds) == 1


def test_changed_indices_and_branches():
    def f(t, y, _):
        return jax.lax.cond(t < 1, lambda: jnp.arange(4.0)[indices].sum() * factor, lambda: 0.0 * t)

    indices, factor = np.array([0, 1]), 1.0
    found = [slope(f)]
    indices[0] = 3
    found.append(slope(f))
    factor = 2.0
    close([*found, slope(f)], [1, 4, 8], 1e-15)


def test_a_large_array_is_copied_once_and_a_change_in_it_is_seen(monkeypatch):
    table, copies, put = np.zeros(2**18), [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda x, *a: copies.append(np.size(x)) or put(x, *a))

    def f(t, y, _):
        return jnp.asarray(table)[t.astype(int) + 12345]

    assert (slope(f), slope(f), copies.count(len(table))) == (0, 0, 1)
    table[12345] = 7
    assert slope(f) == 7


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_two_rules_for_one_function(kind):
    def gradient(factor):
        same = kind(lambda x: x)
        if kind is jax.custom_jvp:
            same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        else:
            same.defvjp(lambda x: (x, None), lambda _, bar: (factor * bar,))
        return jax.grad(lambda k: slope(lambda t, y, k: same(k), k))(1.0)

    assert (gradient(2.0), gradient(3.0)) == (2, 3)


def test_a_setting_inside_f():
    def draw(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.bits(jax.random.key(0), (4,), "uint32")[1].astype(float)

    found = [slope(lambda t, y, _, flag=flag: draw(flag)) for flag in (True, False)]
    assert found == [draw(True), draw(False)] and found[0] != found[1]


def test_a_large_array_whose_zero_changes_sign():
    table = np.zeros(2**18)

    def f(t, y, _):
        return jnp.copysign(1.0, jnp.asarray(table)[t.astype(int)])

    assert slope(f) == 1
    table[0] = -0.0
    assert slope(f) == -1


def test_values_that_python_calls_equal_have_other_identities():
    settings = Settings()
    before = static.identity(settings)
    assert static.identity(settings) == before
    settings.terms.append(2.0)
    assert static.identity(settings) != before
    for a, b in ((0.0, -0.0), ((0.0,), (-0.0,)), ((1,), (True,)), (Unhashable(1.0), Unhashable(1.0))):
        assert a == b and static.identity(a) != static.identity(b)


def test_a_function_that_a_primitive_may_trace_later_equals_nothing():
    primitive, scale = Primitive("later"), [1.0]
    primitive.def_abstract_eval(lambda x, rule: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x, rule: rule(x), multiple_results=False))

    def f(t, y, _):
        return primitive.bind(t + 1, rule=lambda x: scale[0] * x)

    assert [slope(f) for scale[0] in (1.0, 5.0)] == [1, 5]


def test_each_call_runs_its_own_callback(builds):
    def count(solves):
        calls = 0

        def note():
            nonlocal calls
            calls += 1

        for _ in range(solves):
            slope(lambda t, y, _: jax.debug.callback(note) or t)
        jax.effects_barrier()
        return calls

    assert (count(2), count(3), len(builds)) == (2, 3, 2)


def test_a_changed_rule_of_a_method():
    weight = [1.0]
    method = jm.InfiniteMethod([0.0], lambda rank: [[0.0], [weight[0]]])
    assert jm.solve(lambda t, y, _: 1.0, (0, 1), 0.0, method=method, steps=1).y == 1
    weight[0] = 2.0
    assert jm.solve(lambda t, y, _: 1.0, (0, 1), 0.0, method=method, steps=1).y == 2


@dataclass
class Unhashable:
    rate: float


rate = 0.0


def test_what_computes_the_same_is_not_compiled_again(builds, monkeypatch):
    for i in range(3):
        monkeypatch.setitem(globals(), "rate", float(i))
        stop = jm.Event(lambda t, y, _: jax.nn.relu(y) - 100)
        args = (Unhashable(0.125), 1.0 + i)
        options = {"rtol": 10.0 ** -(3 + i), "events": stop, "method": jm.methods.Heun()}
        y = jm.solve(lambda t, y, a: a[0].rate * a[1], (0, 1.0 + i), i, args, **options).y
        close(y, i + 0.125 * (1 + i) ** 2, 1e-12)
    assert len(builds) == 1


def test_old_programs_are_dropped(monkeypatch):
    class Marker:
        pass

    monkeypatch.setattr(static, "PROGRAMS", 2)
    call, markers = static.bounded_jit(lambda tree: tree[1] + 1), []
    for _ in range(5):
        markers.append(weakref.ref(marker := Marker()))
        assert call((static.Static(marker), 1.0)) == 2
    gc.collect()
    assert [ref() is not None for ref in markers] == [False] * 3 + [True] * 2


def test_a_step_sees_a_change_too():
    settings = Settings()

    def step():
        return jm.step(lambda t, y, s: 2.0**s.power, 0, 0, 1, settings, method=EULER["method"]).y

    assert step() == 2
    settings.power = 3
    assert step() == 8
