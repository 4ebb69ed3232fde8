"""This module makes Numba optimise each kernel only once, which shortens the first run on a new machine.

Left to itself, Numba wraps every function for Python, optimises it and makes its machine code. A caller then
takes in the code of its callees, and optimises and translates all of that again. It also compiles a callee
anew for each constant that is passed to it.

Here a function that another kernel calls is only translated to LLVM's language, once for each set of argument
types. The kernel that Python calls does the rest for all of them. This rests on Numba's private API, which is
why pyproject.toml bounds its version.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


class _KernelLibrary(JITCodeLibrary):
    """This library holds the code of a kernel that Python calls, with its callees."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith("_ZN7cpython"):
                self._wrapper = function.name
                # This wrapper only unpacks the arguments, but it is often longer than the kernel.
                function.attributes.add("noinline")
                function.attributes.add("optnone")
            else:
                _keep_loops_rolled(function)
        super().add_ir_module(ir_module)

    def _get_module_for_linking(self) -> Any:
        """Return a module that only names the wrapper.

        Numba stores this module in the cache, and reading the whole would take longer than the rest of a
        kernel's loading. Nothing links to it, since other kernels call a `_Callee`.
        """
        module = ir.Module()
        wrapper = ir.Function(module, ir.FunctionType(ir.VoidType(), []), self._wrapper)
        ir.IRBuilder(wrapper.append_basic_block()).ret_void()
        return binding.parse_assembly(str(module))


def _keep_loops_rolled(function: ir.Function) -> None:
    """Ask LLVM not to unroll loops of unknown length, which makes more code that runs no faster."""
    module = function.module
    earlier = set()
    for block in function.blocks:
        earlier.add(block)
        if isinstance(block.terminator, ir.Branch) and block.terminator.operands[0] in earlier:
            hint = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
            # LLVM recognises a loop's hints by their first entry, which must be the list itself.
            hints = ir.MDValue(module, [], name=str(len(module.metadata)))
            hints.operands = (hints, hint)
            block.terminator.set_metadata("llvm.loop", hints)


class _CalleeLibrary(JITCodeLibrary):
    """This library holds code that is only ever linked into other libraries."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            _keep_loops_rolled(function)
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.flags.no_cfunc_wrapper = True
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _CalleeCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        flags = self.state.flags
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        self.state.library = _CalleeLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _Callee(CPUDispatcher):
    """This is a kernel as other kernels see it. It has no machine code, so Python cannot call it."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile for the types of these arguments, whatever the values of those that are constants."""
        named = {name: types.unliteral(kind) for name, kind in dict(kws).items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), named)

    def add_overload(self, cres: Any) -> None:
        self.overloads[cres.signature.args] = cres
        self.targetctx.insert_user_function(cres.fndesc, cres.fndesc, [cres.library])

    def get_overload(self, sig: Any) -> Any:
        compiled: Any = self.overloads[tuple(sig)]
        return compiled.fndesc


class Kernel(CPUDispatcher):
    """This is a compiled function, which both Python and other kernels can call."""

    def __init__(self, py_func: Any, locals: Any, targetoptions: Any) -> None:
        super().__init__(py_func, locals, targetoptions, _KernelCompiler)

    @cached_property
    def _callee(self) -> _Callee:
        return _Callee(self.py_func, self.locals, self.targetoptions, _CalleeCompiler)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)
