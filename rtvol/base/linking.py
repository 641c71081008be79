"""Compiling the stages of kernels only as far as linking needs.

Numba optimises each function and makes its machine code, and then does both again in each caller, and in each of
theirs. A stage never runs on its own, so that work is wasted on it.
"""

from typing import Any

import numba
from numba.core import codegen, compiler

_NEWEST_TRIED = 0, 68  # a later numba compiles in its own way, which is only slower


class _Unbuilt(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Once it is finished, numba would store a pointer in its machine code."""
        return self if self._finalized else self._codegen

    def set_env(self, *_: object) -> None:
        pass


class _StageCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unbuilt(self.state.targetctx.codegen(), "stage")
        self.state.library.enable_object_caching()


STAGE_COMPILER = _StageCompiler if numba.version_info.short <= _NEWEST_TRIED else compiler.Compiler
