"""What XLA is asked for. No option changes a result."""

import jax

Options = dict[str, bool | int | str]

ON_CPU: Options = {
    # The first two spend seconds on copying nested loops. Waking a second core takes longer than a small program.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Where the processor has it.
    "xla_cpu_prefer_vector_width": 512,
}
if jax.__version_info__ < (0, 11, 1):
    # XLA's older code generator is twice as quick, for as long as it is there.
    ON_CPU["xla_cpu_use_fusion_emitters"] = False

# Hosts would share the tuning of a program, and wait for one that has found that program in its cache.
ON_GPU: Options = {"xla_gpu_shard_autotuning": False}


def options_for(platform: str, is_unoptimised: bool) -> Options:
    if platform != "cpu":
        return ON_GPU if platform == "gpu" else {}
    # Higher levels compile for longer, and unroll short loops that they then fail to vectorise.
    level = 0 if is_unoptimised or jax.config.read("jax_disable_most_optimizations") else 1
    return ON_CPU | {"xla_backend_optimization_level": level}
