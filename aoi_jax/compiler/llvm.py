"""Hand IR to LLVM, through llvmlite."""

import functools
from typing import Any

from llvmlite import binding


@functools.cache
def _start() -> None:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()


def target_machine(triple: str, processor: str, features: str = "", jit: bool = False) -> Any:
    _start()
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(processor, features, opt=2, jit=jit)


def optimised(ir: str, machine: Any) -> Any:
    """The module, with its variables in registers, and without constant or unused work.

    The IR is already fused and on vectors. LLVM's full pipeline takes longer, and gains nothing.
    """
    module = binding.parse_assembly(ir, binding.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_sccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_aggressive_dce_pass()
    passes.run(
        module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
    )
    return module
