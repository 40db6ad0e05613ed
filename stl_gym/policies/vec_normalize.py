"""The statistics of Stable-Baselines3's `VecNormalize`, without which its model sees nonsense."""

from __future__ import annotations

from typing import Any

import numpy as np

from stl_gym.errors import InputError

Normalisation = dict[str, list[Any]]
"""The mean, scale and clip of each key of a Dict observation, or of "observation" as a whole."""

WHOLE = "observation"
_UNREPEATABLE = ("VecExtractDictObs", "VecFrameStack")


def frozen(model: Any) -> Normalisation:
    """A copy of the statistics through which the model's environment shows it observations."""
    layer: Any = getattr(model, "env", None)
    while hasattr(type(layer), "step_wait") and "venv" in vars(layer):
        if type(layer).__name__ in _UNREPEATABLE:
            raise InputError(
                f"The model sees its observations through {type(layer).__name__}, which its "
                "policy would lack. Wrap the environment itself, with Gymnasium's wrappers."
            )
        layer = layer.venv
    wrapper = getattr(model, "_vec_normalize_env", None)
    if wrapper is None or not wrapper.norm_obs:
        return {}
    parts = wrapper.obs_rms if isinstance(wrapper.obs_rms, dict) else {WHOLE: wrapper.obs_rms}
    return {
        name: [moments.mean.copy(), np.sqrt(moments.var + wrapper.epsilon), float(wrapper.clip_obs)]
        for name, moments in parts.items()
    }


def applied(normalisation: Normalisation, observations: Any) -> Any:
    """One observation or a batch, as the model saw it."""
    if not normalisation:
        return observations
    keyed = isinstance(observations, dict)
    parts = dict(observations) if keyed else {WHOLE: observations}
    for name, (mean, scale, clip) in normalisation.items():
        parts[name] = ((parts[name] - mean) / scale).clip(-clip, clip).astype(np.float32)
    return parts if keyed else parts[WHOLE]


def lost_statistics(model: Any) -> str:
    """What to tell the user if a loaded model seems to have learned behind a `VecNormalize`.

    A saved model keeps its last observation, both as it saw it and as it was. Without the wrapper,
    an on-policy model has only the first, and an off-policy one has two successive observations.
    """
    seen, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if original is None or getattr(model, "_vec_normalize_env", None) is not None:
        return ""
    if hasattr(model, "replay_buffer"):
        if not (isinstance(seen, np.ndarray) and seen.dtype.kind == "f"):
            return ""
        space = model.observation_space
        outside = ((seen < space.low) | (seen > space.high)).any()
        far = np.abs(seen - original) > np.abs(original) / 2
        if not outside and (getattr(model, "env", None) is not None or far.mean() <= 0.5):
            return ""
    return (
        "This model seems to have learned behind a VecNormalize, whose statistics are not saved "
        "with it, so it now sees observations that it does not know. If so, load both: "
        f"{type(model).__name__}.load(path, env=VecNormalize.load(statistics_path, venv))."
    )
