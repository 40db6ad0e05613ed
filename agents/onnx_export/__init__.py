"""A policy and its mission's monitor as one ONNX file, which needs neither Python nor us."""

from __future__ import annotations

import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stl_gym.errors import MissingExtraError
from stl_gym.policies import Policy
from stl_gym.policies.controller import Wiring
from stl_gym.support.atomic_files import atomic_writer


def export_policy(policy: Policy, wiring: Wiring, path: str | os.PathLike[str]) -> Path:
    """Write what a controller of `policy` does."""
    if find_spec("onnx") is None:
        raise MissingExtraError('The export needs an extra. Run: pip install "stl-gym[onnx]"')
    from stl_gym.agents.onnx_export.controller import controller_model

    content = controller_model(policy, wiring).SerializeToString()
    with atomic_writer(path) as file:
        file.write(content)
    return Path(path)


def read_metadata(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What an exported file says about itself, such as the order of its signals."""
    import onnx

    return {entry.key: json.loads(entry.value) for entry in onnx.load(path).metadata_props}
