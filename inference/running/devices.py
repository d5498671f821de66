"""Check the arguments `device=` and `dtype=`, and find the devices."""

import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from latentzoo.data.messages import listing

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")
_FORMS = "'cpu', 'gpu', 'gpu:1', 'all', a JAX device, or a list of them"


def precision(dtype: Any) -> str:
    """Return the name of the `dtype`; None stands for float64."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


def device_names(device: Any) -> tuple[str, ...]:
    """Return the devices' names as text, which can be sent to another machine."""
    if device is None:
        return ()
    if isinstance(device, str):
        given = device.split(",")
    else:
        given = list(device) if isinstance(device, Iterable) else [device]
    names = tuple(
        name_of(one) if isinstance(one, jax.Device) else str(one).strip().lower() for one in given
    )
    form = rf"all|({'|'.join(_PLATFORMS)})(:(\d+|all))?"
    if not names or not all(re.fullmatch(form, name) for name in names):
        raise ValueError(f"device must be {_FORMS}, not {device!r}.")
    return names


def find_devices(names: tuple[str, ...]) -> tuple[Any, ...]:
    devices = tuple(device for name in names for device in _find(name))
    if len(set(devices)) < len(devices):
        raise ValueError(f"device= names one device twice: {listing(names)}.")
    if len({device.platform for device in devices}) > 1:
        raise ValueError(f"Rows can only be shared by devices of one kind, not {listing(names)}.")
    owners, here = {device.process_index for device in devices}, {jax.process_index()}
    if owners and owners not in (here, set(range(jax.process_count()))):
        raise ValueError(
            "The devices must be this process's own, or come from every process as with 'all'."
        )
    return devices


def name_of(device: Any) -> str:
    return f"{device.platform}:{jax.devices(device.platform).index(device)}"


def _find(name: str) -> list[Any]:
    if name == "all":
        return jax.devices()
    platform, _, which = name.partition(":")
    try:
        devices = jax.devices(platform)
    except RuntimeError as error:
        raise ValueError(
            f"device={name!r} was asked for, but JAX finds no "
            f"{'CPU' if platform == 'cpu' else 'GPU'} here, only "
            f"{listing(map(name_of, jax.devices()))}. A GPU needs its driver and latentzoo's "
            "[cuda] extra; leave device= out to use what there is."
        ) from error
    if which == "all":
        return devices
    if not which:
        return jax.local_devices(backend=platform)[:1]
    if int(which) >= len(devices):
        raise ValueError(f"There is no device {name!r}, only {listing(map(name_of, devices))}.")
    return [devices[int(which)]]
