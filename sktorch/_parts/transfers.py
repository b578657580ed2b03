"""Moving arrays to and from a device, so that none is uploaded twice.

An array's copy stays on the device for as long as the array lives, and serves its views too. So an
array must not be changed once it has been sent, and neither must its tensor.
"""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sktorch._types import Array

#: Flat tensors, by the identity of the array that owns the memory, the device and the type.
_resident: dict[tuple[int, str, torch.dtype], Tensor] = {}


def sent(array: Array, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """The array as a tensor on ``device``, which on the CPU may share its memory."""
    if device.type == "cpu":
        return torch.from_numpy(np.require(array, requirements="W")).to(dtype)
    owner = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    is_dense = owner.flags.c_contiguous or owner.flags.f_contiguous
    if not (
        array.size and is_dense and owner.dtype == array.dtype and min((0, *array.strides)) == 0
    ):
        return torch.tensor(np.array(array), dtype=dtype, device=device)
    flat = _resident.get(_key(owner, device, dtype))
    if flat is None:
        flat = torch.tensor(owner.ravel("K"), dtype=dtype, device=device)
        _keep(owner, flat)
    strides = [stride // array.itemsize for stride in array.strides]
    offset = (array.ctypes.data - owner.ctypes.data) // array.itemsize
    return flat.as_strided(array.shape, strides, flat.storage_offset() + offset)


def fetched(tensor: Any, keep: bool = False) -> Array:
    """A tensor, or an array, as an array. With ``keep``, sending that back will cost nothing."""
    if isinstance(tensor, np.ndarray):
        return tensor
    tensor = tensor.detach().contiguous() if keep else tensor.detach()
    array = tensor.cpu().numpy()
    if keep and not tensor.is_cpu:
        _keep(array, tensor.reshape(-1))
    return array


def release() -> None:
    """Free the devices' copies, as when one has run out of memory."""
    _resident.clear()


def _key(owner: Array, device: torch.device, dtype: torch.dtype) -> tuple[int, str, torch.dtype]:
    return id(owner), f"{device.type}:{device.index or 0}", dtype


def _keep(owner: Array, flat: Tensor) -> None:
    key = _key(owner, flat.device, flat.dtype)
    _resident[key] = flat
    weakref.finalize(owner, _resident.pop, key, None)
