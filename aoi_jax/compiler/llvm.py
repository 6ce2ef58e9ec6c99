"""Hand IR to LLVM, through llvmlite."""

import functools
import weakref
from typing import Any

from llvmlite import binding


@functools.cache
def _initialise_llvm() -> None:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()


def target_machine(triple: str, processor: str, features: str = "", jit: bool = False) -> Any:
    """Return LLVM's code generator for a processor.

    Args:
        triple: The architecture, vendor and system, such as "nvptx64-nvidia-cuda".
        processor: The model, such as "sm_70".
        features: The instruction sets to use or avoid, such as "+avx2,-avx512f".
        jit: Whether the code will run in this process.
    """
    _initialise_llvm()
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(processor, features, opt=2, jit=jit)


def optimised(ir: str, machine: Any) -> Any:
    """Parse IR into a module, move its variables to registers, and drop constant or unused work.

    The IR is already fused and on vectors. LLVM's full pipeline takes longer, and gains nothing.
    """
    context = binding.create_context()
    module = binding.parse_assembly(ir, context)
    # LLVM crashes if the context is freed before the module, and the garbage collector frees the
    # members of a cycle in any order. This reference from outside keeps the context out of those.
    weakref.finalize(module, lambda _context: None, context)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()  # moves variables from the stack to registers
    passes.add_sccp_pass()  # propagates constants
    passes.add_simplify_cfg_pass()  # removes needless branches
    passes.add_aggressive_dce_pass()  # removes dead code
    passes.run(
        module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
    )
    return module
