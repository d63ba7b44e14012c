"""What LLVM does for us: describe the processor, compile a function, and load the result.

Call all of it through `kernels.with_llvm_lock`.
"""

import functools
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from ..language.code import Body, define
from ..language.machine import Machine

_ENTRY = "kernel"


def this_machine() -> Machine:
    triple = llvm.get_process_triple()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system, and NEON needs none
        features = ""
    return Machine.of(triple, llvm.get_host_cpu_name(), features)


def emitted(machine: Machine, body: Body, example: Any) -> bytes:
    target = _shared_target(machine)
    # LLVM keeps every constant that it has seen until their context ends.
    with llvm.create_context() as context, module_of(machine, body, example, context) as module:
        return target.emit_object(module)


def loaded(machine: Machine, code: bytes) -> tuple[Any, int]:
    """An engine that holds the code in executable memory, and the function's address."""
    # An engine needs a module to begin with. Compiling even an empty one would take memory.
    empty = llvm.parse_assembly(f'target triple = "{machine.triple}"')
    engine = llvm.create_mcjit_compiler(empty, _target(machine).create_target_machine(jit=True))
    engine.remove_module(empty)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address(_ENTRY)
    if not address:
        raise RuntimeError("the compiled function was not found")
    return engine, address


@functools.cache
def _target(machine: Machine) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(machine.triple)


def target_for(machine: Machine) -> Any:
    target = _target(machine)
    # A higher level takes longer, and makes these loops no faster.
    return target.create_target_machine(cpu=machine.cpu, features=machine.features, opt=1, jit=True)


# A target that has compiled something holds about a megabyte of tables.
_shared_target = functools.cache(target_for)


def module_of(machine: Machine, body: Body, example: Any, context: Any = None) -> Any:
    source, target = ir.Module(), _shared_target(machine)
    source.triple, source.data_layout = machine.triple, str(target.target_data)
    define(source, machine, _ENTRY, body, example)
    module = llvm.parse_assembly(str(source), context)
    try:
        module.verify()
        _make_registers(module, target)
    except Exception:
        module.close()  # while its context exists
        raise
    return module


def _make_registers(module: Any, target: Any) -> None:
    """The generators arrange the loops themselves, so variables only need to become registers."""
    if hasattr(llvm, "create_module_pass_manager"):  # before llvmlite 0.45
        passes = llvm.create_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module)
    else:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
