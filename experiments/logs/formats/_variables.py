"""The arrays in a MATLAB file, by name. This runs in a process of its own.

The times that belong to one signal have its name, after an @.
"""

import contextlib
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, matlab, whosmat

_MOST_CELLS, _MOST_BYTES = 10**8, 2**30
_LARGE = 10**6  # numbers in a matrix that is read only if it is asked for
_CONTAINERS = ("struct", "cell", "object", "opaque", "function")
_SECONDS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "minutes": 60.0}
_SECONDS |= {"hours": 3600.0, "days": 86_400.0, "weeks": 604_800.0}
_COMPRESSED = 15  # the type of an element of a version 5 file
_OBJECT = 0xDD000000  # starts a reference to an object


def _unwrap(value: Any) -> Any:
    """Turn a structure into a dict, and an array of them or of cells into a list."""
    if not isinstance(value, np.ndarray | np.void) or isinstance(value, matlab.MatlabOpaque):
        return value
    items: list[Any]
    if value.dtype.names:
        items = [{key: item[key] for key in value.dtype.names} for item in np.ravel(value)]
    elif value.dtype == object:
        items = list(value.flat)
    else:
        return value
    return _unwrap(items[0]) if len(items) == 1 else [_unwrap(item) for item in items]


def _label(item: Any) -> str:
    """Return the name that a structure gives its one signal, as Simulink's do."""
    fields = {key.lower(): item[key] for key in item} if isinstance(item, dict) else {}
    words = np.ravel(fields.get("label", fields.get("name", [])))
    return str(words[0]) if len(words) == 1 and {"values", "data"} & fields.keys() else ""


def _column(values: Any) -> Any:
    """Return numbers. Dates become Unix times, so that those of other tables line up."""
    if values.dtype.kind not in "mM":
        return np.asarray(values)
    times = np.asarray(getattr(values, "values", values))
    return (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")


def _seconds(unit: Any) -> float:
    """Return those in the time unit that an object names."""
    return _SECONDS.get("".join(_words(unit)[:1]).lower(), 1.0)


def _listed(value: Any) -> list[Any]:
    value = _unwrap(value)
    return value if isinstance(value, list) else [value]


def _words(value: Any) -> list[str]:
    return [str(word) for item in _listed(value) for word in np.ravel(item)]


def _fields(value: Any) -> dict[str, Any]:
    """Return an object's properties, or a structure's fields, without a trailing underscore."""
    found = _unwrap(getattr(value, "properties", value))
    return {key.rstrip("_"): found[key] for key in found} if isinstance(found, dict) else {}


def _timeseries(name: str, series: Any) -> Iterator[tuple[str, Any]]:
    """Yield the data and their times, which may be stored as a start and a step."""
    own = _fields(series)
    clock, data = _fields(own.get("TimeInfo")), own.get("Data", [])
    data = data if np.size(data) > 1 else _fields(own.get("Storage")).get("Data", [])
    if np.size(data) < 2:
        yield name, "timeseries"
        return
    yield from _signals(name, data)
    yield from _signals(f"{name}.Time", own.get("Time"))
    unit = _seconds(clock.get("Units", []))
    if stored := [t for t in (own.get("Time", []), clock.get("Time", [])) if np.size(t) > 1]:
        yield f"@{name}", unit * stored[0]
    elif len(step := np.ravel(clock.get("Increment", []))):
        count = np.arange(max(np.shape(data)))
        yield f"@{name}", unit * (np.sum(clock.get("Start", 0)) + step[0] * count)


def _iddata(name: str, own: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each channel of each experiment."""
    if _words(own.get("Domain", "Time"))[0].lower() != "time":
        yield name, "iddata in the frequency domain"
        return
    steps, instants = _listed(own["Ts"]), _listed(own.get("SamplingInstants", []))
    unit = _seconds(own.get("TimeUnit", []))
    for side, letter in (("Input", "u"), ("Output", "y")):
        experiments, given = _listed(own[f"{side}Data"]), _words(own.get(f"{side}Name", []))
        titles = _words(own.get("ExperimentName", [])) or [
            f"Exp{k + 1}" for k in range(len(experiments))
        ]
        for k, data in enumerate(experiments):
            place = f"{name}.{titles[k]}" if len(experiments) > 1 else name
            for j, channel in enumerate(np.transpose(data)):
                label = f"{place}.{given[j] if len(given) == data.shape[1] else f'{letter}{j + 1}'}"
                yield label, channel
                if k < len(instants) and np.size(instants[k]) == len(channel):
                    yield f"@{label}", unit * instants[k]
                elif (step := np.sum(steps[min(k, len(steps) - 1)])) > 0:
                    yield f"@{label}", unit * step * np.arange(len(channel))


def _simulink(name: str, own: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield what a simulation's output, a data set or a logged signal holds."""
    if "Values" in own:
        given = "".join(_words(own.get("Name", []))[:1])
        yield from _signals(
            f"{name.rpartition('(')[0] or name}.{given}" if given else name, own["Values"]
        )
    for key in own.keys() & {"Data", "Storage", "Elements"}:
        yield from _signals(name, own[key])


def _signals(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each array, and for each object that cannot be read its class."""
    value, kind = _unwrap(value), getattr(value, "classname", None)
    if hasattr(value, "columns"):  # a table, or a timetable with its times as the index
        index = {"Time": value.index} if value.index.dtype.kind in "mM" else {}
        value = index | {str(key): value[key] for key in value.columns}
        yield from ((f"{name}.{key}", _column(value[key])) for key in value)
    elif kind == "timeseries":
        yield from _timeseries(name, value)
    elif kind == "iddata" and {"InputData", "OutputData", "Ts"} <= _fields(value).keys():
        yield from _iddata(name, _fields(value))
    elif str(kind).startswith("Simulink.") and (inside := list(_simulink(name, _fields(value)))):
        yield from inside
    elif isinstance(value, matlab.MatlabOpaque):
        words = [np.ravel(value)[0][field] for field in value.dtype.names or ()][:3]
        texts = [word.decode() if isinstance(word, bytes) else str(word) for word in words]
        yield texts[0] if name == "None" else name, texts[-1]
    elif kind is not None:
        yield name, str(kind)
    elif label := _label(value):
        data = next(value[key] for key in value if key.lower() in ("values", "data"))
        yield from _signals(f"{name.rpartition('.')[0]}.{label}".lstrip("."), data)
    elif isinstance(value, dict):
        for key in value:
            yield from _signals(f"{name}.{key}".lstrip("."), value[key])
    elif isinstance(value, list) and value and _is_one_sample(value[0]):
        yield from ((f"{name}.{k}", np.array([np.ravel(v[k])[0] for v in value])) for k in value[0])
    elif isinstance(value, list):
        for k, item in enumerate(value):
            yield from _signals(f"{name}({k + 1})", item)
    elif isinstance(value, np.ndarray):
        is_object = value.dtype == np.uint32 and value.size and value.flat[0] == _OBJECT
        yield name, "object" if is_object else _column(value)


def _is_one_sample(item: Any) -> bool:
    return isinstance(item, dict) and all(np.size(item[key]) == 1 for key in item)


def _flatten(variables: dict[str, Any]) -> list[tuple[str, Any]]:
    return list(_signals("", {k: v for k, v in variables.items() if not k.startswith("__")}))


def _merged(plain: list[tuple[str, Any]], rich: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Return what mat-io has read, but scipy's reading of the older objects, which it leaves."""
    merged = []
    for name, value in rich:
        inside = [entry for entry in plain if entry[0].lstrip("@").startswith(f"{name}.")]
        merged += inside if isinstance(value, str) and inside else [(name, value)]
    return merged


def _with_objects(path: str, names: list[str] | None) -> list[tuple[str, Any]]:
    from matio import load_from_mat

    if names is None and matlab.matfile_version(path)[0] == 2:  # Simulink adds private groups
        import h5py

        with h5py.File(path) as file:
            names = [name for name in file if not name.startswith("#")]
    return _flatten(load_from_mat(path, variable_names=names))


def _sizes_5(path: str) -> Iterator[tuple[str, tuple[int, ...], int]]:
    """Yield each variable's name, its shape if it is a plain array, and its unpacked bytes."""
    data = Path(path).read_bytes()
    order, start = "<" if data[126:128] == b"IM" else ">", 128
    while start + 8 <= len(data):
        kind, packed = struct.unpack_from(f"{order}II", data, start)
        begins = data[start : start + 8 + min(packed, 4096)]
        if kind == _COMPRESSED:
            begins = zlib.decompressobj().decompress(begins[8:], 4096)
        name, shape = "", ()
        with contextlib.suppress(Exception):  # an object has no name or shape that scipy reads
            name, shape, its_class = whosmat(io.BytesIO(data[:128] + begins))[0]
            shape = () if its_class in _CONTAINERS else shape
        yield name, shape, struct.unpack_from(f"{order}II", begins)[1]
        start += 8 + packed


def _sizes_73(path: str) -> Iterator[tuple[str, tuple[int, ...], int]]:
    """Do the same for version 7.3, which is HDF5."""
    import h5py

    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            if isinstance(data := file[name], h5py.Dataset):
                yield name.partition("/")[0], () if "/" in name else data.shape or (), data.nbytes


def _chosen(path: str, version: int, wanted: tuple[str, ...]) -> list[str] | None:
    """Judge the size before anything is unpacked; return the variables to read, or None for all."""
    asked, kept, cells, size = {name.casefold() for name in wanted}, [], 0, 0
    sizes = [] if version == 0 else list((_sizes_5 if version == 1 else _sizes_73)(path))
    for name, shape, its_size in sizes:
        matrix = math.prod(shape) > max(_LARGE, *shape, 0)
        if not (asked and matrix and name.casefold() not in asked):
            kept.append(name)
            cells, size = cells + math.prod(shape), size + its_size
    _check(cells, size)
    return kept if len(kept) < len(sizes) else None


def _check(cells: int, size: int) -> None:
    if cells > _MOST_CELLS:
        raise ValueError(f"it has {cells:,} numbers, above the limit of {_MOST_CELLS:,}")
    if size > _MOST_BYTES:
        raise ValueError(f"it unpacks to {size / 2**30:,.1f} GiB, above the limit of 1 GiB")


def convert(path: str, *wanted: str) -> bytes:
    """Return an ``.npz`` of the arrays, their `names`, and the objects that are `unread`."""
    warnings.simplefilter("ignore")
    version = matlab.matfile_version(path)[0]
    names = _chosen(path, version, wanted)
    if version == 2:
        found = _with_objects(path, names)
    else:
        found = _flatten(loadmat(path, variable_names=names))
        if any(isinstance(value, str) for _, value in found):
            # scipy keeps only the last object of a file, so read each variable on its own.
            parts = matlab.varmats_from_mat(io.BytesIO(Path(path).read_bytes()))
            parts = [(k, part) for k, part in parts if names is None or k in (*names, "None")]
            found = [entry for _, part in parts for entry in _flatten(loadmat(part))]
            with contextlib.suppress(Exception):  # mat-io is missing, or does no better
                found = _merged(found, _with_objects(path, names))
    arrays = {k: v for k, v in found if not isinstance(v, str) and v.dtype.kind in "fiub" and k}
    _check(sum(values.size for values in arrays.values()), 0)
    unread, out = [f"{k} ({v})" for k, v in found if isinstance(v, str)], io.BytesIO()
    np.savez(out, *arrays.values(), names=np.array([*arrays], str), unread=np.array(unread, str))
    return out.getvalue()
