"""x is 99 at 0.7 s, in each format."""

import bz2
import gzip
import json
import lzma
import sys
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from mcap.writer import Writer
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat

from stl_gym import InputError, LimitError, check, limits
from stl_gym.errors import MissingExtraError
from stl_gym.traces.formats.files import open_zstd

TIME, X = np.arange(12) / 10, np.array([0.0] * 7 + [99] + [0] * 4)
CSV = ("time,x\n" + "".join(f"{t},{x}\n" for t, x in zip(TIME, X, strict=True))).encode()
STAMPS = [1_767_225_600 * 10**9 + i * 10**8 for i in range(12)]


def _zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run.csv", CSV)


def _zstd(path):
    path.touch()
    with open_zstd(path) as file, type(file)(path, "w") as packed:
        packed.write(CSV)


def _mat_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in (("log/tout", TIME), ("log/x", X)):
            file.create_dataset(name, data=values[None]).attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def _parquet(path):
    poses = [{"p": [0.0, x], "ok": True} for x in X]
    stamps = pa.array(STAMPS, pa.timestamp("ns", "UTC"))
    pq.write_table(pa.table({"note": ["a"] * 12, "at": stamps, "pose": poses}), path)


def _ros(path, version, **options):
    """The position comes at 10 Hz, and a flag once in between."""
    store = get_typestore(Stores.ROS1_NOETIC if version == 1 else Stores.LATEST)
    pack = store.serialize_ros1 if version == 1 else store.serialize_cdr
    point, flag = "geometry_msgs/msg/Point", "std_msgs/msg/Bool"
    writer = rosbag1.Writer(path) if version == 1 else rosbag2.Writer(path, version=9, **options)
    with writer:
        points = writer.add_connection("/robot/at", point, typestore=store)
        flags = writer.add_connection("/robot/on", flag, typestore=store)
        for stamp, x in zip(STAMPS, X, strict=True):
            writer.write(points, stamp, pack(store.types[point](x, 0.0, 0.0), point))
        writer.write(flags, STAMPS[-1] - 10**7, pack(store.types[flag](True), flag))


def _ros_mcap(path):
    _ros(path.with_name("bag"), 2, storage_plugin=rosbag2.StoragePlugin.MCAP)
    next(path.with_name("bag").glob("*.mcap")).rename(path)


def _json_mcap(path):
    with path.open("wb") as file:
        writer = Writer(file)
        writer.start()
        channel = writer.register_channel("/pose", "json", 0)
        for stamp, x in zip(STAMPS, X, strict=True):
            writer.add_message(channel, stamp, json.dumps({"p": [0, x]}).encode(), stamp)
        writer.finish()


def _protobuf_mcap(path):
    from google.protobuf.wrappers_pb2 import DoubleValue
    from mcap_protobuf.writer import Writer

    with path.open("wb") as file, Writer(file) as writer:
        for stamp, x in zip(STAMPS, X, strict=True):
            writer.write_message("/x", DoubleValue(value=x), stamp, stamp)


SIMULINK = {"time": TIME, "signals": {"values": X, "label": "x"}}
ORDERED = "signal x; G[0,1] x < 10"
FILES = {
    "a.csv.gz": (lambda path: path.write_bytes(gzip.compress(CSV)), "x"),
    "a.csv.bz2": (lambda path: path.write_bytes(bz2.compress(CSV)), "x"),
    "a.csv.xz": (lambda path: path.write_bytes(lzma.compress(CSV)), "x"),
    "a.csv.zst": (_zstd, "x"),
    "a.zip": (_zip, "x"),
    "a.parquet": (_parquet, "pose.p[1]"),
    "a.npz": (lambda path: np.savez_compressed(path, gain=2, t=TIME, p=np.c_[X, X]), "p[1]"),
    "records.npy": (lambda path: np.save(path, np.rec.fromarrays([TIME, X], names="t,x")), "x"),
    "matrix.npy": (lambda path: np.save(path, np.c_[TIME, X]), ORDERED),
    "a.mat": (lambda path: savemat(path, {"tout": TIME, "yout": np.c_[X, X]}), "yout[1]"),
    "struct.mat": (lambda path: savemat(path, {"out": SIMULINK}, do_compression=True), "x"),
    "rows.mat": (lambda path: savemat(path, {"trace": np.r_[[TIME], [X]]}), ORDERED),
    "new.mat": (_mat_7_3, "x"),
    "a.bag": (lambda path: _ros(path, 1), '"/robot/on" -> "/robot/at/x"'),
    "ros2": (lambda path: _ros(path, 2), 'norm("/robot/at")'),
    "ros.mcap": (_ros_mcap, "robot.at.x"),
    "json.mcap": (_json_mcap, '"/pose.p[1]"'),
    "protobuf.mcap": (_protobuf_mcap, '"/x/value"'),
}


@pytest.fixture(params=FILES)
def case(request, tmp_path):
    write, signal = FILES[request.param]
    write(path := tmp_path / request.param)
    return signal if signal == ORDERED else f"G[0,1] ({signal} < 10)", path


def test_each_format_shows_the_violation(case):
    verdict = check(*case)
    assert (verdict.holds, verdict.robustness, verdict.step) == (False, -89, 7)
    assert verdict.time - verdict.start == pytest.approx(0.7, abs=1e-6)


def test_each_format_has_its_limits(case, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(limits, "TRACE_SAMPLES", 11)
        with pytest.raises(LimitError, match="number of rows"):
            check(*case)
    monkeypatch.setattr(limits, "TRACE_UNPACKED_BYTES", 50)
    monkeypatch.setattr(limits, "TRACE_LOADED_BYTES", 50)
    if case[1].name != "ros2":  # SQLite holds nothing packed.
        with pytest.raises(LimitError, match="once unpacked"):
            check(*case)


def test_a_file_that_is_cut_short_is_refused(case):
    formula, path = case
    file = next(path.glob("*.db3")) if path.is_dir() else path
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=path.name):
        check(formula, path)


def test_a_pickle_is_never_opened(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.array([1, None]))
    with pytest.raises(InputError, match="pickled"):
        check("x > 0", tmp_path / "a.npz")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    _parquet(tmp_path / "a.parquet")
    monkeypatch.delitem(sys.modules, "stl_gym.traces.formats.parquet_files", raising=False)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingExtraError, match=r"stl-gym\[logs\]"):
        check("pose.ok", tmp_path / "a.parquet")


def test_a_wrong_topic_or_field_lists_the_right_ones(tmp_path):
    _ros(tmp_path / "a.bag", 1)
    for signal, known in (("odom.x", "/robot/at, /robot/on"), ("robot.at.w", "x, y, z")):
        with pytest.raises(InputError, match=known):
            check(f"{signal} < 1", tmp_path / "a.bag")
