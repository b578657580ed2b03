"""A simulated GPU, named "sim". It changes torch for good, so only a script of a test imports it.

Its tensors wrap CPU tensors, so it computes what the CPU does. Like CUDA it refuses mixed devices,
``numpy()``, the CPU's generators and use after a fork. It says nothing of CUDA's own kernels.
"""

import hashlib
import os
from collections import Counter

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

torch.utils.backend_registration._setup_privateuseone_for_python_backend("sim")
torch.autograd.set_multithreading_enabled(False)  # so that the backward pass stays on this thread
aten, SIM, CPU = torch.ops.aten, torch.device("sim", 0), torch.device("cpu")
_INDEXING = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_  # by CPU indices too
_WAITING = (
    *(aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal),
    *(aten._linalg_check_errors, aten._linalg_eigh),
)

#: Of "operations"; of "waits", at which the CPU needs a result; and of "bytes" uploaded.
counts = Counter()
#: How often each content was uploaded, by its number of values and its digest.
uploads = Counter()
#: Functions that are called with each operation, and may raise.
hooks = []
_owner = []


def _use(operation):
    _owner[:] = _owner or [os.getpid()]
    if _owner[0] != os.getpid():
        raise RuntimeError("Cannot re-initialize CUDA in forked subprocess.")
    counts["operations"] += 1
    for hook in hooks:
        hook(operation)


def _inner(value):
    if isinstance(value, OnSim):
        return value.inner
    return CPU if isinstance(value, torch.device) else value


class OnSim(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = inner.shape, inner.stride(), inner.storage_offset()
        self = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=inner.dtype, device=SIM)
        self.inner = inner
        return self

    def __repr__(self):
        return f"OnSim({self.inner})"

    def numpy(self, **_):
        raise TypeError("can't convert cuda:0 device type tensor to numpy.")

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs, kind = kwargs or {}, operation.overloadpacket
        if kind is aten.copy_:
            return _copy(args[1], args[0])
        _use(operation)
        leaves = tree_leaves((args[:1] + args[2:] if kind in _INDEXING else args, kwargs))
        written = args[0] if operation._schema.is_mutable else None
        for leaf in leaves:
            on_cpu = isinstance(leaf, torch.Tensor) and not isinstance(leaf, OnSim)
            if on_cpu and (leaf.dim() or leaf is written):
                raise RuntimeError(f"Found two devices, cuda:0 and cpu! ({operation})")
            if isinstance(leaf, torch.Generator):
                raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        inner_args, inner_kwargs = tree_map(_inner, (args, kwargs))
        result = operation(*inner_args, **inner_kwargs)
        is_download = kwargs.get("device") == CPU
        counts["waits"] += is_download or kind in _WAITING
        if is_download:
            return result
        given = {id(x.inner): x for x in leaves if isinstance(x, OnSim) and written is not None}

        def wrapped(tensor):
            same = given.get(id(tensor))
            return same if same is not None and same.shape == tensor.shape else OnSim(tensor)

        return tree_map_only(torch.Tensor, wrapped, result)


def _copy(source, target, non_blocking=False):
    _use(aten.copy_.default)
    if isinstance(target, OnSim) and not isinstance(source, OnSim):
        content = source.detach().contiguous().numpy().tobytes()
        uploads[source.numel(), hashlib.sha1(content).hexdigest()] += 1
        counts["bytes"] += len(content)
    counts["waits"] += not isinstance(target, OnSim)
    _inner(target).copy_(_inner(source))
    return target


def _factory(operation):
    def make(*args, **kwargs):
        _use(operation)
        return OnSim(operation(*args, **kwargs | {"device": CPU}))

    return make


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy, "PrivateUse1")  # by which torch.tensor(..., device=) copies
for _operation in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default),
    *(aten.arange.default, aten.arange.start_step),
):
    _library.impl(_operation, _factory(_operation), "PrivateUse1")
