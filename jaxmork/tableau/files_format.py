"""The method file format: a JSON object whose keys are the arguments of `Method`."""

import contextlib
import difflib
import json
import math
import re
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .method import Method, row_patterns

FORMAT = "jaxmork-method"
VERSION = 1
MAX_BYTES = 8 * 2**20
MAX_LENGTH = 170  # Rank N is divided by N!, and 171! overflows float64.

_LABELS = ("name", "order", "embedded_order", "reads")
_AXES = {
    "nodes": ("stages",),
    "weights": ("ranks", "rows", "stages"),
    "secondary_weights": ("ranks", "ranks", "rows"),
    "embedded_weights": ("ranks", "stages"),
    "embedded_secondary_weights": ("ranks", "ranks"),
}
_PATTERN_OF = {
    "pattern": "weights",
    "secondary_pattern": "secondary_weights",
    "embedded_pattern": "embedded_weights",
}
_KEYS = ("format", "version", *_LABELS, *_AXES, *_PATTERN_OF)
_FRACTION = re.compile(r"([+-]?\d+)\s*/\s*(\d+)")


def encode(method: Method) -> bytes:
    """The file of a method that is not traced."""
    arrays = {key: getattr(method, key) for key in _AXES}
    arrays = {key: np.asarray(array, dtype=float) for key, array in arrays.items() if array is not None}
    patterns = {key: getattr(method, key) for key, of in _PATTERN_OF.items() if of in arrays}
    allowed = {_PATTERN_OF[key]: pattern for key, pattern in patterns.items()}
    if "embedded_secondary_weights" in arrays:
        allowed["embedded_secondary_weights"] = row_patterns(method)[1][:, :, -1]
    for key, pattern in allowed.items():
        if arrays[key].shape != pattern.shape:
            raise ValueError(
                f"its {key} have shape {arrays[key].shape}, but their pattern has shape {pattern.shape}. "
                "If this is a stack of methods, save them one at a time."
            )
        # An optimiser may have left anything in a structural zero. A true zero keeps its sign.
        arrays[key] = np.where(pattern | (arrays[key] == 0), arrays[key], 0.0)
    fields = {"format": FORMAT, "version": VERSION} | {key: getattr(method, key) for key in _LABELS}
    fields["reads"] = None if method.reads is None else sorted(method.reads)
    fields |= {key: array.tolist() for key, array in arrays.items()}
    for key, pattern in patterns.items():
        if not np.array_equal(pattern, arrays[_PATTERN_OF[key]] != 0):
            fields[key] = pattern.astype(int).tolist()
    lines = [f'  "{key}": {_layout(value, "  ")}' for key, value in fields.items() if value is not None]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode(errors="backslashreplace")


def _layout(value: Any, indent: str) -> str:
    """JSON with one row of numbers to a line."""
    if not (isinstance(value, list) and value and isinstance(value[0], list)):
        return json.dumps(value, ensure_ascii=False)
    inner = indent + "  "
    return "[\n" + ",\n".join(inner + _layout(part, inner) for part in value) + f"\n{indent}]"


def decode(data: bytes) -> Method:
    """The method in a file, or a `ValueError` whose message completes "Cannot load a method: "."""
    fields = _parse(_text(data))
    _check_header(fields)
    _check_keys(fields)
    fields = {key: value for key, value in fields.items() if value is not None}
    if not isinstance(fields.get("name", ""), str):
        raise ValueError(f'"name" must be text in quotes, but it is {reprlib.repr(fields["name"])}.')
    if not isinstance(fields.get("reads", []), list):
        raise ValueError(f'"reads" must be a list such as [2], but it is {reprlib.repr(fields["reads"])}.')
    arguments = {key: _whole(fields.get(key)) for key in ("order", "embedded_order")}
    arguments["name"] = fields.get("name")
    arguments["reads"] = [_whole(rank) for rank in fields["reads"]] if "reads" in fields else None
    arguments |= {
        key: _array(fields[key], key, axes, _number) for key, axes in _AXES.items() if key in fields
    }
    for key, of in _PATTERN_OF.items():
        if key in fields:
            if of not in fields:
                raise ValueError(f'it has "{key}" but no "{of}". Add the one or remove the other.')
            arguments[key] = _array(fields[key], key, _AXES[of], _flag)
    if len(arguments["weights"]) > MAX_LENGTH:
        raise ValueError(f"it has {len(arguments['weights'])} ranks, and the limit is {MAX_LENGTH}.")
    return Method(**arguments)


def _text(data: bytes) -> str:
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES // 2**20} MiB, the limit for a method file.")
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"line {line} is not {encoding.upper()} text (byte 0x{error.object[error.start]:02x}). "
            "If this is a method file, save it as UTF-8."
        ) from None
    if not text.strip():
        raise ValueError("the file is empty.")
    return re.sub(r"\r\n?", "\n", text)


def _parse(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except RecursionError:
        raise ValueError("its brackets nest too deeply for a method file.") from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). {_hint(error)}"
        ) from None


def _hint(error: json.JSONDecodeError) -> str:
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if not rest.strip() or error.msg.startswith("Unterminated"):
        return "The file ends too early: it was cut short, or a bracket is not closed."
    if re.match(r"/\s*\d", rest):
        return 'Put fractions in quotes, as in "1/6".'
    if rest.startswith(("//", "/*", "#")):
        return "Remove the comment: JSON has none."
    if re.match(r",\s*[]}]", rest) or (before.endswith(",") and rest[0] in "]}"):
        return "Remove the comma before the closing bracket."
    return f"The text there is {rest[:20].splitlines()[0]!r}."


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {reprlib.repr(key)} appears twice. Remove one.")
        fields[key] = value
    return fields


def _check_header(fields: Any) -> None:
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f'it is not a method file, which is a JSON object with "format": "{FORMAT}".')
    version = _whole(fields.get("version"))
    if type(version) is not int or version < 1:
        found = "missing" if version is None else reprlib.repr(version)
        raise ValueError(f'"version" must be a positive integer, such as {VERSION}, but it is {found}.')
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, and this jaxmork reads up to {VERSION}. Upgrade jaxmork."
        )


def _check_keys(fields: dict[str, Any]) -> None:
    for key in fields:
        if key not in _KEYS:
            close = difflib.get_close_matches(key[:100].lower(), _KEYS, n=1, cutoff=0.75)
            hint = f'Did you mean "{close[0]}"?' if close else f"The keys are {', '.join(_KEYS)}."
            raise ValueError(f"the key {reprlib.repr(key)} is unknown. {hint}")
    for key in ("nodes", "weights"):
        if fields.get(key) is None:
            raise ValueError(f'the key "{key}" is missing.')


def _array(value: Any, where: str, axes: tuple[str, ...], entry: Callable[[Any, str], Any]) -> Any:
    """Nested lists as an array. An error gives the indices of the part at fault."""
    if not axes:
        return entry(value, where)
    if not isinstance(value, list) or not value:
        raise ValueError(
            f"{where} must be a list with the axes ({', '.join(axes)}), but it is {reprlib.repr(value)}."
        )
    parts = [_array(part, f"{where}[{i}]", axes[1:], entry) for i, part in enumerate(value)]
    for i, part in enumerate(parts if axes[1:] else ()):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"{where}[{i}] has shape {part.shape}, but {where}[0] has shape {parts[0].shape}. "
                "Write out every zero."
            )
    return np.array(parts)


def _number(value: Any, where: str) -> float:
    number = math.nan
    # Not Fraction(text): it would spend hours expanding "1e999999999".
    with contextlib.suppress(ValueError, ArithmeticError):
        if isinstance(value, str):
            text = value.strip().replace("\N{MINUS SIGN}", "-")
            fraction = _FRACTION.fullmatch(text)
            number = int(fraction[1]) / int(fraction[2]) if fraction else float(text)
        elif type(value) in (int, float):
            number = float(value)
    if not math.isfinite(number):
        raise ValueError(
            f'{where} must be a finite number, such as 0.25 or "1/6", but it is {reprlib.repr(value)}.'
        )
    return number


def _whole(value: Any) -> Any:
    """The integer in `2.0` or `"2"`, which other programs write. Anything else is left for its check."""
    if isinstance(value, str | float) and re.fullmatch(r"\s*\d{1,9}(\.0*)?\s*", str(value)):
        return int(float(value))
    return value


def _flag(value: Any, where: str) -> bool:
    if _whole(value) not in (0, 1):
        raise ValueError(f"{where} must be 0 or 1, but it is {reprlib.repr(value)}.")
    return bool(_whole(value))
