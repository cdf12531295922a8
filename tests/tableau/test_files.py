import json
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxmork as jm
from jaxmork import load, save
from jaxmork.tableau.files_format import MAX_BYTES

DATA = Path(__file__).parents[1] / "data"
TYPED = (DATA / "ralston_typed_v1.json").read_text(encoding="utf-8")


def every_field():
    return jm.Method(
        [-0.0, 0.1],
        [[[0, 0], [1 / 3, 0], [0.25, 0.75]], [[0, 0], [5e-324, 0], [-1e300, 0]]],
        [[[1, 1, 1], [0, 0, 0]], [[0, 0.1, 1], [1, 1, 1]]],
        embedded_weights=[[1, 0], [2 / 7, 0]],
        embedded_secondary_weights=[[1, 0], [0.9, 1]],
        pattern=np.tri(3, 2, -1),
        secondary_pattern=True,
        embedded_pattern=[[1, 1], [1, 0]],
        reads={2, 1},
        order=2,
        embedded_order=1,
        name='Nyström "b"',
    )


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.asarray(a).tobytes() == np.asarray(b).tobytes()


def edited(**changes):
    return json.dumps(json.loads(TYPED) | changes)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "method.json"


@pytest.mark.parametrize("x64_saving", [True, False])
@pytest.mark.parametrize("x64_loading", [True, False])
def test_every_field_round_trips(path, x64_saving, x64_loading):
    with jax.enable_x64(x64_saving):
        save(every_field(), str(path))
    with jax.enable_x64(x64_loading):
        assert_identical(load(path), every_field())


@given(st.data())
def test_any_numbers_and_names_round_trip(tmp_path_factory, data):
    n, s = data.draw(st.integers(1, 3)), data.draw(st.integers(1, 4))
    finite = st.floats(allow_nan=False, allow_infinity=False)
    weights = data.draw(arrays(float, (n, s + 1, s), elements=finite))
    method = jm.Method(
        data.draw(arrays(float, s, elements=finite)),
        weights,
        pattern=(weights != 0) | data.draw(arrays(bool, weights.shape)),
        reads=data.draw(st.none() | st.sets(st.integers(1, n))),
        name=data.draw(st.none() | st.text()),
    )
    path = tmp_path_factory.mktemp("drawn") / "method.json"
    save(method, path)
    assert_identical(load(path), method)


def test_a_version_1_file_loads_for_ever():
    assert_identical(load(DATA / "every_field_v1.json"), every_field())


def test_what_an_optimiser_left_in_structural_zeros_is_dropped(path):
    moved = jax.tree.map(lambda leaf: leaf + 1, every_field())
    save(moved, path)
    np.testing.assert_array_equal(load(path).weights, np.where(moved.pattern, moved.weights, 0))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_typed_files_in_any_usual_encoding(path, encoding, newline):
    path.write_bytes(TYPED.replace("\n", newline).encode(encoding))
    method = load(path)
    np.testing.assert_array_equal(method.weights, jm.methods.Ralston().truncate(2).weights)
    assert method.name == "Ralston, Nyström form"


def test_ways_to_type_a_number(path):
    path.write_text(edited(nodes=[" \N{MINUS SIGN}1 / 6 ", ".5e0"]))
    np.testing.assert_array_equal(load(path).nodes, [-1 / 6, 0.5])


@pytest.mark.parametrize("spell", [float, str])
def test_whole_numbers_as_other_programs_write_them(path, spell):
    fields = json.loads((DATA / "every_field_v1.json").read_bytes(), parse_int=spell)
    path.write_text(json.dumps(fields))
    assert_identical(load(path), every_field())


DAMAGED = [
    ("", "empty"),
    (TYPED[:-10], "cut short"),
    (TYPED[:40], "not valid JSON at line 3"),
    (TYPED.replace('"4/9"', "4/9"), "line 8.*fractions in quotes"),
    (TYPED.replace('"4/9"', "4/9").replace("\n", "\r"), "line 8"),
    ("// Ralston\n" + TYPED, "Remove the comment"),
    (TYPED.replace('"2/3"]', '"2/3",]'), "line 5.*Remove the comma"),
    (TYPED + TYPED, "Extra data"),
    (TYPED.encode("cp1252"), "line 4 is not UTF-8"),
    (b"\x80\x04\x95 a pickle", "not UTF-8"),
    (TYPED + " " * MAX_BYTES, "larger than 8 MiB"),
    ("[" * 200_000, "nest too deeply|cut short"),
    ("[1, 2]", "not a method file"),
    (edited(format="other"), "not a method file"),
    (edited(version=2, novelty=1), "version 2.*Upgrade"),
    (edited(version=True), '"version" must be'),
    (edited(Reads=[2]), 'unknown. Did you mean "reads"'),
    (TYPED.replace('"nodes"', '"nodes": [0, 1], "nodes"'), "'nodes' appears twice"),
    (edited(weights=None), '"weights" is missing'),
    (edited(nodes=[0]), "With 1 nodes, weights must have shape"),
    (edited(nodes=[0, "1/0"]), r"nodes\[1\] must be a finite number"),
    (edited(nodes=[0, "1e999999999"]), r"nodes\[1\] must be a finite number"),
    (edited(nodes=[0, 10**400]), r"nodes\[1\] must be a finite number"),
    (edited(nodes=[0, float("nan")]), r"nodes\[1\] must be a finite number"),
    (edited(nodes=[0, True]), r"nodes\[1\] must be a finite number"),
    (edited(nodes=[0, "0,5"]), r"nodes\[1\] must be a finite number"),
    (edited(nodes=[0, "2 * 3"]), r"nodes\[1\] must be a finite number"),
    (edited(weights=[[0, 0], [1, 0], [0, 1]]), r"weights\[0\]\[0\] must be a list"),
    (edited(weights=[[[0, 0], [1], [0, 1]]]), r"weights\[0\]\[1\] has shape \(1,\)"),
    (edited(nodes=[0], weights=[[[0], [1]]] * 171), "171 ranks"),
    (edited(pattern=[[[0, 0], [0, 0], [1, 1]]] * 2), "structural zero"),
    (edited(pattern=[[[0, 0], [2, 0], [1, 1]]] * 2), "0 or 1"),
    (edited(embedded_pattern=[[1, 1]] * 2), 'no "embedded_weights"'),
    (edited(reads=2), '"reads" must be a list'),
    (edited(reads=["y"]), "rank in reads"),
    (edited(order=2.5), "order must be a positive integer"),
    (edited(name=3), '"name" must be text'),
]


@pytest.mark.parametrize(("content", "message"), DAMAGED, ids=[message for _, message in DAMAGED])
def test_a_bad_file_is_refused_with_its_name_and_the_cause(path, content, message):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=f"method.json: .*({message})"):
        load(path)


def test_what_cannot_be_saved_leaves_the_old_file(path):
    rk4 = jm.methods.RK4()
    save(rk4, path)
    with pytest.raises(TypeError, match="truncate"):
        save(jm.methods.MORK4(), path)
    with pytest.raises(TypeError, match="needs a Method first"):
        save(path, rk4)
    with pytest.raises(TypeError, match="traced"):
        jax.eval_shape(lambda method: save(method, path), rk4)
    with pytest.raises(ValueError, match="stack of methods"):
        save(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), rk4), path)
    with pytest.raises(ValueError, match="finite"):
        save(eqx.tree_at(lambda method: method.weights, rk4, rk4.weights * np.nan), path)
    assert_identical(load(path), rk4)


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_full_disk_leaves_the_old_file_and_no_litter(path, monkeypatch, call):
    def fail(*_):
        raise OSError(28, "No space left on device")

    save(jm.methods.RK4(), path)
    monkeypatch.setattr(os, call, fail)
    with pytest.raises(OSError, match="No space.*method.json"):
        save(every_field(), path)
    assert_identical(load(path), jm.methods.RK4())
    assert list(path.parent.iterdir()) == [path]


def test_bad_destinations_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.method.json"):
        save(every_field(), tmp_path / "absent" / "method.json")
    with pytest.raises(OSError, match="not a regular file"):
        save(every_field(), tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")
def test_saving_again_keeps_links_and_permissions(path):
    save(jm.methods.RK4(), path)
    path.chmod(0o640)
    link = path.with_name("link.json")
    link.symlink_to(path)
    save(every_field(), link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert_identical(load(path), every_field())
