"""Every use of Numba's internals and of llvmlite's types. A new release of either may need changes here."""

import contextlib
import types
from collections.abc import Callable
from typing import Any

import numba

try:
    from llvmlite import binding, ir
    from numba.core.caching import FunctionCache
    from numba.core.codegen import get_host_cpu_features
    from numba.extending import intrinsic
except ImportError as error:
    raise ImportError(
        f"The solver needs a part of Numba that version {numba.__version__} lacks ({error}). Upgrade msgen "
        'and generate the solver again, or pip install "numba<0.69".'
    ) from error
# msgen itself imports this file for work that compiles nothing; only a solver's copy of it must refuse.
IN_SOLVER = not __name__.startswith("msgen.kernels.")
if IN_SOLVER and numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("The solver exists only as machine code. Unset NUMBA_DISABLE_JIT, or set it to 0.")

_features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
LANES = 8 if "+avx512f" in (get_host_cpu_features() if _features is None else _features) else 4
DOUBLE, INT64, INT32, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(1)
VECTOR, LANE_BITS, VOID = ir.VectorType(DOUBLE, LANES), ir.IntType(LANES), ir.VoidType()
LANE_NUMBERS, LANE_FLAGS, LANE_WORDS = (ir.VectorType(kind, LANES) for kind in (INT32, BIT, INT64))
UNDEFINED = ir.Constant(VECTOR, ir.Undefined)


class Emitter:
    """Stands for the IRBuilder of the function that is being traced. Numba compiles under one lock."""

    builder: Any = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.builder, name)

    def function(self, name: str, result: Any, arguments: list[Any]) -> Any:
        """The function of this name, declared to take values like the `arguments` if it is new."""
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.module.globals.get(name) or ir.Function(self.module, signature, name)

    def enter(self, function: Any) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())


emit = Emitter()


def pointer_to(kind: Any) -> Any:
    """Pointers are opaque, except with the LLVM of Numba 0.61. Every load and offset names its own type."""
    return ir.PointerType() if binding.llvm_version_info >= (17,) else ir.PointerType(kind)


class ForgivingCache(FunctionCache):
    """A cache that is damaged or cannot be written costs a compilation, not the run."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def cache_on_disk(dispatcher: Any) -> Any:
    with contextlib.suppress(RuntimeError, AttributeError):  # there is nowhere to write, or no JIT
        dispatcher._cache = ForgivingCache(dispatcher.py_func)
    return dispatcher


def entry_point(name: str, trace: Callable[[Any], Any]) -> Any:
    """A Numba function from one integer to another, whose body `trace` emits. It runs without the GIL.

    The cache lasts until this file changes, so it suits only a solver, which holds all the traced code.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit.builder = builder
        return trace(arguments[0])

    def body(typing_context: Any, argument: Any) -> Any:
        return numba.int64(numba.int64), generate

    # Numba keys its cache on a closure's contents, which differ between processes, but not on globals.
    code = (lambda argument: traced_body(argument)).__code__  # type: ignore[name-defined]  # noqa: F821
    function = types.FunctionType(code, {"__name__": __name__, "traced_body": intrinsic(body)})
    function.__name__ = function.__qualname__ = name
    dispatcher: Any = numba.njit(nogil=True, _nrt=False)(function)  # type: ignore[call-overload]
    return cache_on_disk(dispatcher) if IN_SOLVER else dispatcher
