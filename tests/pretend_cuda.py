"""A pretend CUDA device: tensors that hold CPU memory but report `cuda:0`, and follow CUDA's rules.

    with pretend_cuda() as device:
        layer(X.cuda())
    device.operations, device.synchronisations

A storage carries the mark of where it lives. One that torch made for its own ends has no mark, and goes with either
side. The kernels are the CPU's, so this says nothing of cuSOLVER's or cuSPARSE's numerics.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchopt_lab.core.nested import map_tensors

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")

_PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "addbmm", "mv", "addmv", "addmv_", "dot"}
_TF32_PRODUCTS = _PRODUCTS - {"mv", "addmv", "addmv_", "dot"}
_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "lift_fresh", "_unsafe_view", "set_"}
_FREE |= {"resize_", "squeeze_", "unsqueeze_", "t_", "transpose_", "detach_", "is_coalesced", "sparse_dim", "dense_dim"}
_FREE |= {"_nnz", "_coalesced_", "sparse_compressed_tensor", "_sparse_coo_tensor_with_dims_and_tensors"}
_WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "bincount", "_linalg_check_errors", "_coalesce"}
_WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_eigh", "_linalg_svd", "linalg_lstsq"}
# Under inference mode, reads arrive by these names.
_WAITING |= {"item", "is_nonzero"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class WrongDevice(AssertionError):
    pass


def _tensors(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _tensors(part)
    elif isinstance(value, dict):
        yield from _tensors(list(value.values()))


def _storage(tensor):
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        if tensor.layout != torch.strided:
            with torch.no_grad():
                tensor = tensor._values() if tensor.is_sparse else tensor.values()
        return tensor.untyped_storage()


def _place(tensor):
    return getattr(_storage(tensor), "place", None)


def _mark(value, place):
    for tensor in _tensors(value):
        _storage(tensor).place = place
        if tensor.layout != torch.strided:
            with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
                parts = [tensor._indices()] if tensor.is_sparse else []
                parts += [tensor.crow_indices(), tensor.col_indices()] if tensor.layout == torch.sparse_csr else []
            _mark(parts, place)
    return value


def _named(device):
    device = torch.device(device)
    return CUDA if device.type == "cuda" else device


class Device:
    def __init__(self, tf32, cuda_cholesky):
        self.tf32, self.cuda_cholesky = tf32, cuda_cholesky
        self.reset()

    def reset(self):
        self.launches, self.waits = Counter(), Counter()
        """By the package's line that made them."""

    @property
    def operations(self):
        return self.launches.total()

    @property
    def synchronisations(self):
        return self.waits.total()

    def count(self, *, waits):
        frame = sys._getframe(2)
        while frame.f_back is not None and not frame.f_globals.get("__name__", "").startswith("torchopt_lab."):
            frame = frame.f_back
        where = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        self.launches[where] += 1
        if waits:
            self.waits[f"{where}:{frame.f_lineno}"] += 1


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(tensor, place, device):
        device.count(waits=True)
        with torch._C._DisableTorchDispatch():
            return _mark(tensor.clone(), place)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.back = _place(inputs[0]) or CPU, inputs[2]

    @staticmethod
    def backward(ctx, incoming):
        return _Move.apply(incoming, *ctx.back), None, None


class _Functions(TorchFunctionMode):
    """What Python code sees of devices."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        name = getattr(function.__self__, "__name__", "") if name == "__get__" else name
        own = args[0] if args and isinstance(args[0], Tensor) else None
        if own is not None and own.is_meta:
            return function(*args, **kwargs)
        if name in ("device", "is_cuda", "is_cpu") and own is not None:
            place = self.place(own)
            return {"device": place, "is_cuda": place == CUDA, "is_cpu": place == CPU}[name]
        if name in ("to", "cuda", "cpu", "type_as") and own is not None:
            return self.moved(name, own, args[1:], kwargs)
        if name in ("numpy", "__array__", "tolist") and self.place(own) == CUDA:
            if name != "tolist" and not kwargs.get("force"):
                raise WrongDevice("a CUDA tensor cannot become a NumPy array; use .cpu() first")
            return function(_Move.apply(own.detach(), CPU, self.device), *args[1:], **kwargs)
        wanted = None if kwargs.get("device") is None else _named(kwargs["device"])
        if wanted not in (None, CPU, CUDA):
            return function(*args, **kwargs)
        if wanted is not None:
            kwargs["device"] = CPU
        given = list(_tensors((args, kwargs)))
        if name in ("as_tensor", "asarray", "tensor") and own is not None:
            options = {"dtype": kwargs.get("dtype", own.dtype), "copy": name == "tensor"}
            return self.moved("to", own, (wanted or self.place(own),), options)
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            wanted = wanted or (self.place(own) if name == "new_tensor" else CPU)
            found = _mark(function(*args, **kwargs), CPU)
            return found if wanted == CPU else _Move.apply(found, CUDA, self.device)
        if name.startswith("sparse_") and name.endswith("_tensor"):
            parts = [
                part if _place(part) in (None, wanted or _place(part)) else _Move.apply(part, wanted, self.device)
                for part in args[: len(given)]
            ]
            return _mark(function(*parts, *args[len(given) :], **kwargs), wanted or self.place(given[-1]))
        found = function(*args, **kwargs)
        if wanted is not None or (not given and isinstance(found, Tensor)):
            if wanted == CUDA and not given and not name.startswith("empty"):
                self.device.count(waits=False)
            _mark(found, wanted or CPU)
        return found

    def place(self, tensor):
        """An unmarked tensor was made before the device was, or is a gradient that autograd filled with zeros."""
        return _place(tensor) or (CUDA if getattr(_storage(tensor), "is_torchs", False) else CPU)

    def moved(self, name, tensor, args, kwargs):
        here = self.place(tensor)
        if name in ("cuda", "cpu"):
            place, options = CUDA if name == "cuda" else CPU, {}
        elif args and isinstance(args[0], Tensor):
            place, options = self.place(args[0]), {"dtype": args[0].dtype, **kwargs}
        else:
            named = [own for own in (*args, kwargs.pop("device", None)) if isinstance(own, str | torch.device)]
            place = _named(named[0]) if named else here
            dtypes = [own for own in args if isinstance(own, torch.dtype)]
            options = kwargs | ({"dtype": dtypes[0]} if dtypes else {})
        if place not in (CPU, CUDA):
            return tensor.to(place, **options)
        converted = tensor.to(**options) if options else tensor
        return converted if place == here else _Move.apply(converted, place, self.device)


class _Kernels(TorchDispatchMode):
    """What CUDA's kernels refuse, cost and round."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return self.run(operation, operation.overloadpacket.__name__, args, kwargs or {})

    def run(self, operation, name, args, kwargs):
        given = [tensor for tensor in _tensors((args, kwargs)) if not tensor.is_meta]
        places = [_place(own) or (None if getattr(_storage(own), "is_torchs", False) else CPU) for own in given]
        if CUDA not in places:
            found = operation(*args, **kwargs)
            for tensor in (own for own in _tensors(found) if not own.is_meta):
                _storage(tensor).is_torchs = CPU not in places
            return found
        on_host = [tensor for tensor, place in zip(given, places, strict=True) if place == CPU]
        self.check(name, args, on_host)
        if name in _TF32_PRODUCTS and self.device.tf32 and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = (*args[:-2], *map(_to_ten_bits, args[-2:]))
        found = operation(*args, **kwargs)
        if name == "linalg_cholesky_ex" and self.device.cuda_cholesky:
            as_on_cuda(args[0], found)
        if not (operation.is_view or name in _FREE):
            has_mask = name in _INDEXING and any(own.dtype == torch.bool for own in _tensors(args[1]))
            is_sized_by_data = name == "repeat_interleave" and kwargs.get("output_size") is None
            is_copied = any(own.ndim for own in on_host)
            self.device.count(waits=name in _WAITING or has_mask or is_sized_by_data or is_copied)
        _mark([own for own in _tensors(found) if not any(own is host for host in on_host) and not own.is_meta], CUDA)
        return found

    def check(self, name, args, on_host):
        """A scalar may stay on the host, and so may an index. A copy goes either way."""
        if name in _INDEXING:
            on_host = [own for own in on_host if not any(own is index for index in args[1]) or args[0] is on_host[0]]
        is_written = name.endswith("_") and any(args[0] is own for own in on_host)
        is_joined = name in ("cat", "stack") and any(own.numel() for own in on_host)
        if name != "copy_" and (is_written or is_joined or any(own.ndim for own in on_host)):
            raise WrongDevice(f"{name} was given tensors on both the CPU and the GPU")
        if name in _PRODUCTS and not args[-1].is_floating_point():
            raise WrongDevice(f"CUDA has no {name} of {args[-1].dtype}")


def _to_ten_bits(operand):
    if operand.dtype != torch.float32 or operand.layout != torch.strided:
        return operand
    return ((operand.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@contextmanager
def pretend_cuda(*, tf32=False, cuda_cholesky=True, memory=16e9):
    """With `tf32`, that setting is switched on, and float32 products round their operands while it is.

    With `cuda_cholesky`, a failed factor holds NaN, and `info` is 0 for NaN input.
    """
    device = Device(tf32, cuda_cholesky)
    functions, run_backward, from_numpy = _Functions(device), torch.autograd._engine_run_backward, torch.from_numpy

    def backward(*arguments, **options):
        # The mode is off while it handles the call of `backward` itself.
        with functions:
            return run_backward(*arguments, **options)

    properties = SimpleNamespace(total_memory=int(memory), name="pretend CUDA device")
    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.autograd._engine_run_backward", backward))
        stack.enter_context(mock.patch("torch.from_numpy", lambda array: _host(from_numpy(array))))
        stack.enter_context(mock.patch("torch.cuda.get_device_properties", lambda _=None: properties))
        stack.enter_context(mock.patch("torch.cuda.synchronize", lambda _=None: None))
        if tf32:
            stack.callback(
                setattr, torch.backends.cuda.matmul, "fp32_precision", torch.backends.cuda.matmul.fp32_precision
            )
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        stack.enter_context(functions)
        stack.enter_context(_Kernels(device))
        yield device


def as_on_cuda(matrices, factored):
    """Changes what `cholesky_ex` found: a failed factor holds NaN, and `info` is 0 for NaN input."""
    factored[0].masked_fill_((factored[1] > 0)[..., None, None], torch.nan)
    factored[1].masked_fill_(matrices.isnan().any(-1).any(-1), 0)
    return factored


def on(device, value):
    """The tensors inside tuples, lists and dataclasses, moved."""
    return map_tensors(lambda tensor: tensor.to(device), value)


def _host(tensor):
    return _mark(tensor, CPU)
