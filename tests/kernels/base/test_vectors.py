import ctypes

import numpy as np
import pytest
from llvmlite import binding, ir

from ctmc_fast.kernels.base.vectors import F64, I64, LANES, Accumulator, Pointer, Vector


@pytest.mark.skipif(not hasattr(ir.PointerType, "is_opaque"), reason="this llvmlite has only typed pointers")
def test_vector_code_works_with_opaque_pointers():
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [ir.PointerType()]), "scale")
    builder = ir.IRBuilder(function.append_basic_block())
    numbers = Pointer(function.args[0], F64)
    total = Accumulator(Vector.load(builder, numbers, I64(1)))
    total.add(total.get() * numbers.load(builder, I64(0)))
    total.get().store(numbers, I64(1))
    numbers.store(builder, I64(0), F64(-1.0))
    builder.ret_void()

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    values = np.arange(2.0, 3 + LANES)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("scale"))(values.ctypes.data)
    assert values.tolist() == [-1, *(3.0 * k for k in range(3, 3 + LANES))]
