"""ROS bags and MCAP files. A signal is a topic and a field, as in `"/pose/position.x"`."""

from __future__ import annotations

import array
import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mcap.reader import make_reader
from rosbags.highlevel import AnyReader
from rosbags.rosbag1.reader import Header
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from stl_gym import limits
from stl_gym.errors import InputError, choices
from stl_gym.traces.formats.array_files import enforce_loaded
from stl_gym.traces.formats.files import open_zstd
from stl_gym.traces.names import NAMES_SHOWN
from stl_gym.traces.recording import Clock, Column, Query, Recording, enforce_size

Message = tuple[str, int, Any]
"""A topic, the nanoseconds at which it was recorded, and the decoded message."""
_BLOCK_BYTES = 1 << 24
_AXES = ("x", "y", "z")


def read_bag(path: Path, query: Query) -> Recording:
    for part in path.iterdir() if path.is_dir() else ():
        if part.suffix == ".zstd":
            _enforce_unpacked(part)
        elif part.suffix == ".mcap":
            with part.open("rb") as file:
                _enforce_chunks(make_reader(file).get_summary())
    # Early ROS 2 bags do not define their messages.
    with AnyReader([path], default_typestore=get_typestore(Stores.LATEST)) as reader:
        for part in [] if reader.is2 else reader.readers:
            _enforce_ros1_chunks(part)
        counts = {topic: info.msgcount for topic, info in reader.topics.items()}
        fields = _Fields(query, counts)
        connections = [one for one in reader.connections if one.topic in fields.topics]
        return fields.recording(
            (one.topic, time, reader.deserialize(raw, one.msgtype))
            for one, time, raw in reader.messages(connections)
        )


def read_mcap(path: Path, query: Query) -> Recording:
    with path.open("rb") as file:
        reader = make_reader(file)
        if (summary := reader.get_summary()) is None:
            raise InputError("The MCAP file has no index. Add one with 'mcap recover'.")
        _enforce_chunks(summary)
        if any(schema.encoding == "ros2idl" for schema in summary.schemas.values()):
            return read_bag(path, query)
        known = summary.statistics.channel_message_counts if summary.statistics else {}
        counts = dict.fromkeys((one.topic for one in summary.channels.values()), 0)
        for key, channel in summary.channels.items():
            counts[channel.topic] += known.get(key, 0)
        fields = _Fields(query, counts)
        decoders = {
            key: _decoder(channel.message_encoding, summary.schemas.get(channel.schema_id))
            for key, channel in summary.channels.items()
            if channel.topic in fields.topics
        }
        return fields.recording(
            (channel.topic, message.log_time, decoders[channel.id](message.data))
            for _, channel, message in reader.iter_messages(list(fields.topics))
        )


def _decoder(encoding: str, schema: Any) -> Callable[[bytes], Any]:
    if encoding == "json":
        return json.loads
    if encoding == "protobuf":
        from mcap_protobuf.decoder import DecoderFactory

        return DecoderFactory().decoder_for(encoding, schema)
    if encoding not in ("cdr", "ros1"):
        raise InputError(f"Messages in {encoding!r} cannot be read: ROS, JSON and Protobuf can.")
    package, _, kind = schema.name.replace("/msg/", "/").partition("/")
    name = f"{package}/msg/{kind}"
    store = get_typestore(Stores.EMPTY if schema.data else Stores.LATEST)
    if schema.data:
        store.register(get_types_from_msg(schema.data.decode(), name))
    decode = store.deserialize_cdr if encoding == "cdr" else store.deserialize_ros1
    return functools.partial(decode, typename=name)


def _enforce_chunks(summary: Any) -> None:
    for chunk in summary.chunk_indexes if summary else ():
        enforce_loaded(chunk.uncompressed_size)


def _enforce_ros1_chunks(reader: Any) -> None:
    for position in reader.chunks:
        reader.bio.seek(position)
        enforce_loaded(Header.read(reader.bio).get_uint32("size"))


def _enforce_unpacked(path: Path) -> None:
    size = 0
    with open_zstd(path) as file:
        while block := file.read(_BLOCK_BYTES):
            size += len(block)
            limits.enforce("TRACE_UNPACKED_BYTES", size, "the file's size once unpacked")


def _steps(name: str) -> list[str]:
    """Tools part a topic from its fields by `/`, `.` or `:`."""
    return re.findall(r"[^/.:\[\]]+", name)


class _Fields:
    """Gathers the signals from the messages of their topics."""

    def __init__(self, query: Query, counts: Mapping[str, int]) -> None:
        self._time = query.time
        self.topics: dict[str, dict[str, list[str]]] = {}
        for signal in query.signals:
            steps = _steps(signal)
            fitting = [topic for topic in counts if _steps(topic) == steps[: len(_steps(topic))]]
            if not fitting:
                raise InputError(
                    f"The formula reads {signal!r}, which starts with no topic. Write a topic and "
                    f'a field in double quotes, as in "/odom/twist.twist.linear.x". '
                    f"{choices(signal, list(counts)[:NAMES_SHOWN])}"
                )
            topic = max(fitting, key=len)
            self.topics.setdefault(topic, {})[signal] = steps[len(_steps(topic)) :]
        if not self.topics:
            raise InputError("The formula reads no topic.")
        self._width = len(query.signals) + 1
        enforce_size(sum(counts[topic] for topic in self.topics), self._width)

    def recording(self, messages: Iterable[Message]) -> Recording:
        times = array.array("q")
        rows = {topic: array.array("q") for topic in self.topics}
        values = {name: array.array("d") for one in self.topics.values() for name in one}
        widths: dict[str, int] = {}
        for topic, time, message in messages:
            rows[topic].append(len(times))
            times.append(self._stamp(message, self._time) if self._time else time)
            for name, steps in self.topics[topic].items():
                numbers = list(_numbers(name, _field(name, message, steps)))
                if widths.setdefault(name, len(numbers)) != len(numbers):
                    raise InputError(f"The length of {name!r} changes. Read one entry of it.")
                values[name].extend(numbers)
            enforce_size(len(times), sum(widths.values()))
        columns, absent = {}, {}
        for topic, signals in self.topics.items():
            if not rows[topic]:
                raise InputError(f"The topic {topic!r} has no messages.")
            empty = np.ones(len(times), bool)
            empty[rows[topic]] = False
            for name in signals:
                column = np.full((len(times), widths[name]), np.nan)
                column[rows[topic]] = np.reshape(values[name], (len(rows[topic]), -1))
                columns[name], absent[name] = column[:, 0] if widths[name] == 1 else column, empty
        stamps = np.array(times)
        head = Column(self._time or "recording time", stamps[:1].astype(float), "ns")
        clock = None if self._time == "" else Clock(head, stamps)
        return Recording(columns, len(stamps), clock, absent=absent)

    def _stamp(self, message: Any, field: str) -> int:
        stamp = _field(field, message, _steps(field))
        for whole, rest in (("sec", "nanosec"), ("sec", "nsec"), ("seconds", "nanos")):
            if {whole, rest} <= set(_field_names(stamp)):
                return _field(field, stamp, [whole]) * 10**9 + _field(field, stamp, [rest])
        raise InputError(f"The field {field!r} is no time stamp, as header.stamp is.")


def _field_names(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        return list(value)
    if hasattr(value, "DESCRIPTOR"):
        return list(value.DESCRIPTOR.fields_by_name)
    return [name for name in getattr(value, "__dataclass_fields__", ()) if name[0] != "_"]


def _field(name: str, value: Any, steps: Iterable[str]) -> Any:
    for step in steps:
        if step in (known := _field_names(value)):
            value = value[step] if isinstance(value, Mapping) else getattr(value, step)
        elif known or not re.fullmatch(r"-?\d+", step) or not hasattr(value, "__len__"):
            raise InputError(f"In {name!r}, there is no field {step!r}. {choices(step, known)}")
        else:  # A list may be shorter in some messages.
            if not -len(value) <= int(step) < len(value):
                return np.nan
            value = value[int(step)]
    return value


def _numbers(name: str, value: Any) -> Iterator[float]:
    """A number, a list, the `data` of a plain message, or the axes of a point."""
    known = _field_names(value)
    if "data" in known:
        yield from _numbers(name, _field(name, value, ["data"]))
    elif known and set(known) <= set(_AXES):
        yield from (_field(name, value, [axis]) for axis in _AXES if axis in known)
    elif known:
        raise InputError(f"{name!r} is a message. Add one of its fields: {', '.join(known)}.")
    else:
        try:
            yield from np.asarray(value, float).ravel().tolist()
        except (TypeError, ValueError):
            raise InputError(f"{name!r} is not a number: {str(value)[:40]!r}.") from None
