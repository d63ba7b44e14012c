"""CPU tensors in the role of a GPU's. Importing this loads torch."""

import contextlib
import weakref
from operator import methodcaller

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

from betatensor import gpu
from betatensor.backends.torch import TorchBackend
from betatensor.gpu import graphs

aten = torch.ops.aten
HOST_READS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select}
UPLOADS = {aten.lift_fresh}


class _Slot:
    """Stands for a tensor that the capture made, or for one from outside, which it cannot hold."""

    def __init__(self, outside=None):
        self.outside = None if outside is None else weakref.ref(outside)

    def tensor(self, made):
        tensor = made[self] if self.outside is None else self.outside()
        assert tensor is not None, "the graph reads memory that has been freed"
        return tensor


class Capture(TorchDispatchMode):
    """Like CUDA's, it fixes every number and address, and fails where the host takes part."""

    current = None

    def __init__(self):
        super().__init__()
        self.calls, self._slots = [], WeakTensorKeyDictionary()

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        if function.overloadpacket in HOST_READS | UPLOADS:
            raise RuntimeError(f"{function} is not permitted in a capture")
        return self.record(function, *arguments, **named or {})

    def record(self, function, *arguments, **named):
        given = self.slots((arguments, named))
        with _disable_current_modes():
            result = function(*arguments, **named)
        for tensor in _tensors(result):
            self._slots[tensor] = _Slot()
        self.calls.append((function, given, self.slots(_tensors(result))))
        return result

    def slots(self, value):
        return tree_map_only(torch.Tensor, lambda t: self._slots.get(t) or _Slot(t), value)

    def replayed(self, slots):
        made = {}
        for function, given, results in self.calls:
            arguments, named = tree_map_only(_Slot, methodcaller("tensor", made), given)
            made |= zip(results, _tensors(function(*arguments, **named)), strict=True)
        return [slot.tensor(made) for slot in slots]


def _tensors(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, torch.Tensor)]


def capture(function, device):
    eager = function()
    try:
        with Capture() as Capture.current:
            recording, results = Capture.current, function()
    finally:
        Capture.current = None
    slots = recording.slots(_tensors(results))
    results = tree_map_only(torch.Tensor, lambda tensor: torch.full_like(tensor, -7), results)

    def replay():
        for result, new in zip(_tensors(results), recording.replayed(slots), strict=True):
            result.copy_(new)

    return eager, results, replay


def as_cuda(monkeypatch, with_triton):
    monkeypatch.setattr(TorchBackend, "is_torch_on_cuda", True)
    monkeypatch.setattr(TorchBackend, "shares_host_memory", False)
    monkeypatch.setattr(graphs, "capture", capture)
    monkeypatch.setattr(graphs, "on_device", contextlib.nullcontext)
    if with_triton:
        monkeypatch.setattr(gpu, "obstacle_to_triton", lambda device: None)
        _interpret_kernels(monkeypatch)


def _interpret_kernels(monkeypatch):
    import numpy as np
    import triton
    from triton.runtime import interpreter

    from betatensor.gpu import source

    quietly, usual_patch = np.errstate(all="ignore")(source.launch), interpreter._patch_lang_tensor

    def launch(*arguments, **settings):
        if Capture.current is None:
            quietly(*arguments, **settings)
        else:
            Capture.current.record(quietly, *arguments, **settings)

    def patch(tensor, scope):
        """Triton calls `int` on an array of one entry for `range`, which NumPy 2.4 refuses."""
        usual_patch(tensor, scope)
        scope.set_attr(tensor, "__index__", lambda self: int(self.handle.data.item()))

    monkeypatch.setattr(source, "launch", launch)
    if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 9):
        monkeypatch.setattr(interpreter, "_patch_lang_tensor", patch)


class _OnMps(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


class Mps(torch.overrides.TorchFunctionMode):
    """Within it, tensors can claim to be on MPS. They then lack its types, as before torch 2.9."""

    def __torch_function__(self, function, types, arguments=(), named=None):
        named, name = dict(named or {}), getattr(function, "__name__", "")
        is_there = any(isinstance(leaf, _OnMps) for leaf in tree_leaves((arguments, named)))
        if is_there and name == "__get__" and function.__self__ is torch._C.TensorBase.device:
            return torch.device("mps", 0)
        if name == "device":
            return function(*arguments, **named)
        if is_there and name == "__array__":
            raise TypeError("can't convert mps:0 device type tensor to numpy")
        target = "cpu" if name == "cpu" else named.get("device")
        if name == "to" and arguments[1:] and isinstance(arguments[1], str | torch.device):
            target, arguments = arguments[1], (arguments[0], "cpu", *arguments[2:])
        if named.get("device") is not None:
            named["device"] = "cpu"
        is_there = is_there if target is None else torch.device(target).type == "mps"
        result = function(*arguments, **named)
        return tree_map_only(torch.Tensor, lambda tensor: _placed(tensor, is_there), result)


def _placed(tensor, is_there):
    if is_there and tensor.dtype in (torch.float64, torch.uint16, torch.uint32, torch.uint64):
        raise TypeError(f"MPS does not support {tensor.dtype}")
    if isinstance(tensor, _OnMps) == is_there:
        return tensor
    return tensor.as_subclass(_OnMps if is_there else torch.Tensor)
