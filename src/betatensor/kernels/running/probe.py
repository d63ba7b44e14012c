"""A small kernel that shows whether this process can compile and run the others."""

import llvmlite.binding as llvm
import numpy as np

from .. import CompileError, with_llvm_lock
from ..language.code import Code, Int, Variable
from ..language.values import Value, total
from .compiler import compiled_for_table


def check_host() -> None:
    """Raise unless generated code runs here, and gives the right answer."""
    with_llvm_lock(llvm.check_jit_execution)
    numbers = np.arange(11.0)
    arguments = numbers.ctypes.data, len(numbers)
    table = np.array(arguments, np.int64)
    answer = compiled_for_table(sum_squares, (), arguments)([table.ctypes.data])
    if answer != np.square(numbers).sum():
        raise CompileError("a trial kernel gave a wrong answer")


def sum_squares(code: Code, call: tuple[Int, Int]) -> Value:
    (address, count), lanes = call, code.machine.lanes(np.float64)
    sums = Variable(code.zeros(np.float64, lanes))
    for first in code.range(0, count, lanes):
        numbers = code.load(address + 8 * first, np.float64, lanes, count - first)
        sums.value += numbers * numbers
    return total(sums.value)
